import { isDeepStrictEqual } from "node:util";
import type { V1Node } from "@kubernetes/client-node";
import type { Named } from "../../plugins/objects.ts";
import { pause } from "../clock.ts";
import type { Config } from "../config/settings.ts";
import type { Machine } from "../node-facts.ts";
import type { Runtime } from "../pods/runtime.ts";
import { apiTime } from "../pods/status.ts";
import type { VolumeManager } from "../volumes/manager.ts";
import { type Api, hasStatus, unlessStatus } from "./api.ts";
import { Job } from "./job.ts";
import { describeNode } from "./node-status.ts";
import { listAndWatch } from "./watch.ts";

export type Node = Named<V1Node>;

const MANAGED = "volumes.kubernetes.io/controller-managed-attach-detach";
const LEASES = "/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases";
/** A node that is not ready looks again this soon. */
const UNREADY_MS = 500;

export const attachedVolumes = (node: V1Node): Map<string, string> =>
  new Map((node.status?.volumesAttached ?? []).map(({ name, devicePath }) => [name, devicePath]));

export interface NodeKeeperParts {
  api: Api;
  config: Config;
  machine: Machine;
  volumes: VolumeManager;
  runtime?: Runtime;
  /** The Node has been registered, for the first time or anew. */
  onRegistered(): void;
  /** The Node has been read for the first time, or its labels or what it has for pods have changed. */
  onFacts(): void;
}

/** Keeps the Node object: its registration, its lease, its status, and the volumes that it has in use. */
export class NodeKeeper {
  /** The latest version. Unset while the node is not registered. */
  node: Node | undefined;
  readonly path: string;
  readonly #parts: NodeKeeperParts;
  readonly #registration: Job;
  readonly #status: Job;
  readonly #inUse: Job;
  readonly #lease: Job;
  #told = { picture: "", at: 0 };

  constructor(parts: NodeKeeperParts) {
    const { api, machine } = parts;
    this.#parts = parts;
    this.path = `/api/v1/nodes/${machine.name}`;
    this.#registration = new Job(api, "registering the node", () => this.#register());
    this.#status = new Job(api, "reporting the node's status", () => this.#reportStatus());
    this.#inUse = new Job(api, "reporting the volumes in use", () => this.#reportInUse());
    this.#lease = new Job(api, "renewing the node's lease", () => this.#renewLease());
    const reading = new Job(api, "reading the node", async () => {
      const node = await api.get<Node>(this.path).catch(unlessStatus(404));
      if (node && this.node) this.#see(node);
    });
    machine.rereadNode = () => reading.run();
  }

  start(): void {
    const { api, config, machine, volumes } = this.#parts;
    volumes.watchVolumesInUse(this.#inUse.ask);
    this.#registration.ask();
    const lost = (): void => {
      if (!this.node) return;
      this.node = undefined;
      volumes.markVolumesAsReportedInUse([]);
      this.#registration.ask();
    };
    void listAndWatch<Node>(
      api,
      "/api/v1/nodes",
      { fieldSelector: `metadata.name=${machine.name}` },
      {
        onList: ([node]) => (node ? this.node && this.#see(node) : lost()),
        onChange: (node, deleted) => (deleted ? lost() : this.node && this.#see(node)),
      },
      api.signal,
    );
    const every = async (ms: () => number, job: Job): Promise<void> => {
      for (await pause(ms(), api.signal); !api.signal.aborted; await pause(ms(), api.signal)) job.ask();
    };
    void every(() => config.leaseSeconds * 250, this.#lease);
    void every(
      () => (this.#told.picture.includes('"KubeletReady"') ? config.statusUpdateMs : UNREADY_MS),
      this.#status,
    );
  }

  /** The node's capacity has changed. */
  changed(): void {
    this.#status.ask();
  }

  /** What makes an object go when the node does. */
  get owner(): { apiVersion: string; kind: string; name: string; uid: string } | undefined {
    return (
      this.node && { apiVersion: "v1", kind: "Node", name: this.node.metadata.name, uid: this.node.metadata.uid ?? "" }
    );
  }

  /** Takes a version of the Node, from the watch or from an answer, unless a later one is known. */
  #see(node: Node): void {
    const { volumes, runtime } = this.#parts;
    const old = this.node;
    if (
      old &&
      old.metadata.uid === node.metadata.uid &&
      Number(node.metadata.resourceVersion) <= Number(old.metadata.resourceVersion)
    )
      return;
    this.node = node;
    this.#takeFacts(node);
    volumes.setAttachedByController(attachedVolumes(node));
    const podCidr = node.spec?.podCIDRs?.join();
    if (podCidr && podCidr !== old?.spec?.podCIDRs?.join()) runtime?.setPodCidr(podCidr);
    this.#inUse.ask();
    if (old?.metadata.uid !== node.metadata.uid) {
      this.#told = { picture: "", at: 0 };
      this.#lease.ask();
      this.#parts.onRegistered();
    }
    // The node controller overwrites the conditions of a node that it has not heard from.
    if (node.status?.conditions?.some(({ status }) => status === "Unknown")) this.#told.at = 0;
    if (this.#told.at === 0) this.#status.ask();
  }

  /** Takes over what others have put on the Node. */
  #takeFacts(node: Node): void {
    const { machine, volumes, onFacts } = this.#parts;
    const before = { read: machine.nodeRead, labels: machine.labels, allocatable: { ...machine.allocatable } };
    machine.nodeRead = true;
    machine.labels = node.metadata.labels ?? {};
    // An extended resource may be put on the Node by hand, with no plugin, and taken off again.
    const isByHand = (resource: string): boolean => resource.includes("/") && !(resource in machine.capacity);
    for (const resource of Object.keys(machine.allocatable).filter(isByHand)) delete machine.allocatable[resource];
    for (const [resource, amount] of Object.entries(node.status?.capacity ?? {}))
      if (isByHand(resource)) machine.allocatable[resource] = amount;
    const relabelled = !isDeepStrictEqual(before.labels, machine.labels);
    if (relabelled) volumes.labelsChanged();
    if (!before.read || relabelled || !isDeepStrictEqual(before.allocatable, machine.allocatable)) onFacts();
  }

  async #register(): Promise<void> {
    const { api, config, machine } = this.#parts;
    if (this.node) return;
    const managed = config.controllerAttaches ? "true" : null;
    const labels = machine.ownLabels;
    const existing = await api.get<Node>(this.path).catch(config.registerNode ? unlessStatus(404) : undefined);
    if (existing)
      return this.#see(await api.patch<Node>(this.path, { metadata: { labels, annotations: { [MANAGED]: managed } } }));
    const metadata = { name: machine.name, labels, annotations: managed ? { [MANAGED]: managed } : {} };
    this.#see(
      await api.post<Node>("/api/v1/nodes", {
        metadata,
        spec: { taints: config.taints, providerID: config.providerId },
      }),
    );
  }

  async #reportStatus(): Promise<void> {
    const { api, config, machine, runtime } = this.#parts;
    if (!this.node) return;
    const status = await describeNode(config, machine, runtime);
    const picture = JSON.stringify(status);
    if (picture === this.#told.picture && Date.now() - this.#told.at < config.statusReportMs) return;
    const now = apiTime(Date.now());
    const conditions = status.conditions?.map((condition) => {
      const old = this.node?.status?.conditions?.find(({ type }) => type === condition.type);
      return {
        ...condition,
        lastHeartbeatTime: now,
        lastTransitionTime: old?.status === condition.status ? old.lastTransitionTime : now,
      };
    });
    const addresses = [...(status.addresses ?? []), { $patch: "replace" }];
    const node = await api
      .patch<Node>(`${this.path}/status`, { status: { ...status, conditions, addresses } }, "strategic-merge")
      .catch(unlessStatus(404));
    if (!node) return;
    this.#told = { picture, at: Date.now() };
    this.#see(node);
  }

  async #reportInUse(): Promise<void> {
    const { api, volumes } = this.#parts;
    if (!this.node) return;
    const stored = this.node.status?.volumesInUse ?? [];
    // While the node does not know all that it has, whatever was in use may still be staged.
    const inUse = [...new Set([...volumes.volumesInUse(), ...(volumes.knowsAllVolumes ? [] : stored)])].sort();
    if (this.#inUseUnsure || inUse.join() !== stored.toSorted().join()) {
      this.#inUseUnsure = true;
      const node = await api
        .patch<Node>(`${this.path}/status`, { status: { volumesInUse: inUse.length > 0 ? inUse : null } })
        .catch(unlessStatus(404));
      this.#inUseUnsure = false;
      if (!node) return;
      // The answer shows `volumesAttached` as it was when the report was stored, which is what the handshake needs.
      this.#see(node);
    }
    volumes.markVolumesAsReportedInUse(inUse);
  }

  /** A report whose answer never came may have been stored. */
  #inUseUnsure = false;

  async #renewLease(): Promise<void> {
    const { api, config, machine } = this.#parts;
    if (!this.owner) return;
    const spec = {
      holderIdentity: machine.name,
      leaseDurationSeconds: config.leaseSeconds,
      renewTime: new Date().toISOString().replace("Z", "000Z"),
    };
    const lease = { metadata: { name: machine.name, ownerReferences: [this.owner] }, spec };
    await api
      .patch(`${LEASES}/${machine.name}`, lease)
      .catch((error) => (hasStatus(error, 404) ? api.post(LEASES, lease) : Promise.reject(error)));
  }
}
