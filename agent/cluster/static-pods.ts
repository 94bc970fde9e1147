/** Pods from manifests, on a node of a cluster. */
import type { SandboxState } from "../../cri/state.ts";
import type { Layout } from "../../plugins/layout.ts";
import { fullName, type Pod } from "../../plugins/objects.ts";
import { isFromCluster } from "../pods/manager.ts";
import { areStrings, type RecordWriter, readRecord, writeRecord } from "../records.ts";
import { type ApiSource, MIRROR } from "../sources/api/pods.ts";
import { uuidOf } from "../sources/manifests/pod-uid.ts";
import type { Entry, Unit, Update } from "../sources/source.ts";
import type { ObjectStore } from "../sources/store.ts";
import { type Api, unlessStatus } from "./api.ts";
import type { NodeKeeper } from "./node.ts";
import { collectionPath, objectPath } from "./objects.ts";

/**
 * Gives manifests' pods the kubelet's names, and the UIDs that a kubelet gave them. It derives those from its own
 * internal types, so they cannot be computed: a running pod is recognised by its name, and the pairing is recorded.
 */
export class StaticPods {
  readonly #node: string;
  readonly #path: string;
  readonly #writer: RecordWriter | undefined;
  /** The kubelet's UID, by the one that the manifest gives here. */
  readonly #adopted: Record<string, string>;
  readonly #candidates = new Map<string, string>();

  constructor(node: string, layout: Layout, writer: RecordWriter | undefined) {
    this.#node = node;
    this.#path = layout.own("static-pods.json");
    this.#writer = writer;
    this.#adopted =
      readRecord<{ adopted: Record<string, string> }>(
        this.#path,
        ({ adopted }) => !!adopted && areStrings(...Object.values(adopted)),
      )?.adopted ?? {};
  }

  /** Notes a sandbox that a kubelet made for a static pod under this root directory. */
  offer(uid: string, sandbox: Pick<SandboxState, "name" | "namespace">): void {
    if (!Object.values(this.#adopted).includes(uid)) this.#candidates.set(fullName({ metadata: sandbox }), uid);
  }

  #asStatic(pod: Pod): Pod {
    const { namespace, uid: given } = pod.metadata;
    const name = `${pod.metadata.name}-${this.#node}`;
    const running = this.#candidates.get(`${namespace}/${name}`);
    this.#candidates.delete(`${namespace}/${name}`);
    // A derived UID is the same on every node that has the manifest, and must not be in a cluster.
    const derived = /^\w{8}-\w{4}-8\w{3}-a\w{3}-\w{12}$/.test(given);
    if (running && derived) {
      this.#adopted[given] = running;
      if (this.#writer)
        writeRecord(this.#writer, this.#path, { adopted: this.#adopted }, { durable: true }).catch(() => {});
    }
    const uid = derived ? (this.#adopted[given] ?? uuidOf(`${this.#node} ${given}`)) : given;
    return {
      ...pod,
      metadata: { ...pod.metadata, name, uid, ownerReferences: undefined },
      spec: { ...pod.spec, nodeName: this.#node },
    };
  }

  /** Of a manifest only the pods count. Their other objects would be the cluster's. */
  translate({ units, coverage }: Update): Update {
    const translated = (unit: Unit): Unit => ({
      ...unit,
      entries: unit.entries.flatMap((entry): Entry[] =>
        entry.kind === "Pod" ? [{ ...entry, object: this.#asStatic(entry.object) }] : [],
      ),
      notes: [
        ...unit.notes,
        ...unit.entries.flatMap(({ kind, origin: { file, line } }) =>
          kind === "Pod"
            ? []
            : { reason: "KindPassedOver", message: `in a cluster, a ${kind} in a manifest is passed over`, file, line },
        ),
      ],
    });
    return { coverage, units: new Map([...units].map(([id, unit]) => [id, unit && translated(unit)])) };
  }
}

const mirrors = (mirror: Pod, pod: Pod): boolean =>
  mirror.metadata.annotations?.[MIRROR] === pod.metadata.uid &&
  !mirror.metadata.deletionTimestamp &&
  mirror.spec.containers.every(({ image }, index) => image === pod.spec.containers[index]?.image);

export const mirrorOf = (pod: Pod, source: ApiSource): Pod | undefined =>
  [...(source.mirrors?.values() ?? [])].find((it) => mirrors(it, pod));

/** Gives each static pod a mirror pod, and deletes the mirrors of pods that have gone or changed. */
export async function syncMirrors(
  api: Api,
  { owner }: NodeKeeper,
  source: ApiSource,
  store: ObjectStore,
): Promise<void> {
  if (!owner || !source.mirrors) return;
  const pods = store.list("Pod").filter((pod) => !isFromCluster(pod));
  for (const mirror of [...source.mirrors.values()]) {
    const pod = pods.find((it) => fullName(it) === fullName(mirror));
    if (pod ? !mirrors(mirror, pod) : store.coverage === "complete")
      await api.delete(objectPath("Pod", mirror.metadata), mirror.metadata.uid);
  }
  const creations = pods
    .filter((pod) => !mirrorOf(pod, source))
    .map(({ metadata: { name, namespace, uid, labels, annotations }, spec }) => {
      const marks = { [MIRROR]: uid, "kubernetes.io/config.hash": uid, "kubernetes.io/config.source": "file" };
      const metadata = {
        name,
        namespace,
        labels,
        annotations: { ...annotations, ...marks },
        ownerReferences: [{ ...owner, controller: true }],
      };
      // No taint evicts a static pod, so none may evict its mirror.
      const tolerations = [...(spec.tolerations ?? []), { operator: "Exists", effect: "NoExecute" }];
      return api
        .post(collectionPath("Pod", namespace), { metadata, spec: { ...spec, tolerations } })
        .catch(unlessStatus(409));
    });
  await Promise.all(creations);
}
