/** Pods from manifests, on a node of a cluster. */
import type { SandboxState } from "../../../cri/state.ts";
import { fullName, type Pod } from "../../../lib/kubernetes/objects.ts";
import { areStrings, type RecordWriter, readRecord, readRecords, writeRecord } from "../../../lib/records.ts";
import type { Layout } from "../../../plugins/host/layout.ts";
import { uuidOf } from "../../sources/manifests/pod-uid.ts";
import type { Entry, Origin, Unit, Update } from "../../sources/source.ts";
import type { PodName } from "../../sources/store.ts";
import { CONFIG_HASH, configHash, versionOf } from "./config-hash.ts";

const SOURCE = "kubernetes.io/config.source";
/** The API server's UIDs are random UUIDs, so neither of these shapes is ever one of its. */
const DERIVED_UID = /^\w{8}-\w{4}-8\w{3}-a\w{3}-\w{12}$/;
const KUBELETS_UID = /^[0-9a-f]{32}$/;
/** A pod that has gone is remembered too, since an upgrade may take its manifest away before it brings the next. */
const MAX_REMEMBERED = 1000;

/** Both tables go by the UID that the manifest gives. */
interface StaticPodsRecord {
  /** The kubelet's UID. */
  adopted: Record<string, string>;
  /** The first version that the node saw. */
  firstVersions?: Record<string, string>;
}

const isWhole = ({ adopted, firstVersions }: Partial<StaticPodsRecord>): boolean =>
  !!adopted && areStrings(...Object.values(adopted), ...Object.values(firstVersions ?? {}));

/** The pods in the manifests as the last agent read them, whatever has been done to the files since. */
function lastReadPods(layout: Layout): Pod[] {
  const { whole } = readRecords<{ entries: Entry[] }>(layout.own("manifests"), ({ entries }) => Array.isArray(entries));
  const entries = whole.flatMap((record) => record.entries);
  return entries.flatMap((entry) => (entry?.kind === "Pod" && entry.object?.spec?.containers ? entry.object : []));
}

/**
 * Gives manifests' pods the kubelet's names, and the UIDs that a kubelet gave them. It derives those from its own
 * internal types, so they cannot be computed: a running pod is recognised by its name, and the pairing is recorded.
 */
export class StaticPods {
  readonly #node: string;
  readonly #path: string;
  readonly #writer: RecordWriter | undefined;
  readonly #adopted: Record<string, string>;
  readonly #firstVersions: Map<string, string>;
  readonly #candidates = new Map<string, string>();
  /** The pods that a manifest has named since the start. */
  readonly #seen = new Set<string>();
  #unsaved = false;
  #writes: Promise<void> = Promise.resolve();

  constructor(node: string, layout: Layout, writer: RecordWriter | undefined) {
    this.#node = node;
    this.#path = layout.own("static-pods.json");
    this.#writer = writer;
    const record = readRecord(this.#path, isWhole);
    this.#adopted = record?.adopted ?? {};
    this.#firstVersions = new Map(Object.entries(record?.firstVersions ?? {}));
    // An earlier release recorded no versions, and gave the UID for a hash to whichever it ran.
    for (const pod of lastReadPods(layout)) this.#firstVersionOf(pod);
  }

  /** Whether a pod on the node is known to have come from a manifest, and so not from the API server. */
  isStatic = ({ name, uid = "" }: PodName): boolean =>
    DERIVED_UID.test(uid) ||
    KUBELETS_UID.test(uid) ||
    (this.#firstVersions.has(uid) && name.endsWith(`-${this.#node}`));

  #firstVersionOf(pod: Pod): string {
    const known = this.#firstVersions.get(pod.metadata.uid);
    if (known) return known;
    const version = versionOf(pod);
    this.#firstVersions.set(pod.metadata.uid, version);
    this.#unsaved = true;
    return version;
  }

  /** For before the manifests are read: that overwrites the only other trace of the versions that ran. */
  saved(): Promise<void> {
    this.#save();
    return this.#writes;
  }

  #save(): void {
    const writer = this.#writer;
    if (!writer || !this.#unsaved) return;
    this.#unsaved = false;
    const gone = [...this.#firstVersions.keys()].filter((uid) => !this.#seen.has(uid));
    for (const uid of gone.slice(0, -MAX_REMEMBERED)) this.#firstVersions.delete(uid);
    const record = { adopted: this.#adopted, firstVersions: Object.fromEntries(this.#firstVersions) };
    this.#writes = this.#writes
      .then(() => writeRecord(writer, this.#path, record, { durable: true }))
      .catch(() => {
        this.#unsaved = true;
      });
  }

  /** Notes a sandbox that a kubelet made for a static pod under this root directory. */
  offer(uid: string, sandbox: Pick<SandboxState, "name" | "namespace">): void {
    if (!Object.values(this.#adopted).includes(uid)) this.#candidates.set(fullName({ metadata: sandbox }), uid);
  }

  #asStatic(pod: Pod, { file = "" }: Origin): Pod {
    const { namespace, uid: given } = pod.metadata;
    const name = `${pod.metadata.name}-${this.#node}`;
    const running = this.#candidates.get(`${namespace}/${name}`);
    this.#candidates.delete(`${namespace}/${name}`);
    // A derived UID is the same on every node that has the manifest, and must not be in a cluster.
    const derived = DERIVED_UID.test(given);
    if (running && derived) {
      this.#adopted[given] = running;
      this.#unsaved = true;
    }
    this.#seen.add(given);
    const uid = derived ? (this.#adopted[given] ?? uuidOf(`${this.#node} ${given}`)) : given;
    const annotations = {
      ...pod.metadata.annotations,
      [CONFIG_HASH]: configHash(uid, versionOf(pod), this.#firstVersionOf(pod)),
      [SOURCE]: /^https?:/.test(file) ? "http" : "file",
    };
    return {
      ...pod,
      metadata: { ...pod.metadata, name, uid, annotations, ownerReferences: undefined },
      spec: { ...pod.spec, nodeName: this.#node },
    };
  }

  /** Of a manifest only the pods count. Their other objects would be the cluster's. */
  translate({ units, coverage }: Update): Update {
    const translated = (unit: Unit): Unit => ({
      ...unit,
      entries: unit.entries.flatMap((entry): Entry[] =>
        entry.kind === "Pod" ? [{ ...entry, object: this.#asStatic(entry.object, entry.origin) }] : [],
      ),
      notes: [
        ...unit.notes,
        ...unit.entries.flatMap(({ kind, origin: { file, line } }) =>
          kind === "Pod" || kind === "Workload"
            ? []
            : { reason: "KindPassedOver", message: `in a cluster, a ${kind} in a manifest is passed over`, file, line },
        ),
      ],
    });
    const update = { coverage, units: new Map([...units].map(([id, unit]) => [id, unit && translated(unit)])) };
    this.#save();
    return update;
  }
}
