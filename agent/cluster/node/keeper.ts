import { isDeepStrictEqual } from "node:util";
import type { V1Node, V1NodeCondition } from "@kubernetes/client-node";
import { pause } from "../../../lib/async/clock.ts";
import type { Machine } from "../../../lib/kubernetes/machine.ts";
import type { Named } from "../../../lib/kubernetes/objects.ts";
import type { Log } from "../../../lib/log.ts";
import type { Problem } from "../../../lib/problem.ts";
import type { Config } from "../../config/settings.ts";
import type { Tell } from "../../pods/events.ts";
import type { Runtime } from "../../pods/runtime/runtime.ts";
import { apiTime } from "../../pods/status/status.ts";
import type { Volumes } from "../../volumes/assemble.ts";
import { type Api, hasStatus, unlessStatus } from "../api/api.ts";
import { Job } from "../api/job.ts";
import { listAndWatch } from "../api/watch.ts";
import {
  addressesFromCloud,
  addressesToReport,
  firstTaints,
  PROVIDED_ADDRESS,
  providedAddress,
} from "./cloud-provider.ts";
import { tellChanges } from "./events.ts";
import { Readiness } from "./readiness.ts";
import { describeImages, describeNode } from "./status.ts";

export type Node = Named<V1Node>;

const MANAGED = "volumes.kubernetes.io/controller-managed-attach-detach";
const LEASES = "/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases";
/** A node that is not ready looks again this soon. */
const UNREADY_MS = 500;
/** The labels that the kubelet keeps up on a Node that exists. All others are the cluster's from then on. */
const KEPT_LABELS =
  /^((beta\.)?kubernetes\.io\/(hostname|os|arch|instance-type)|node\.kubernetes\.io\/instance-type|(topology|failure-domain\.beta)\.kubernetes\.io\/(zone|region))$/;

export const attachedVolumes = (node: V1Node): Map<string, string> =>
  new Map((node.status?.volumesAttached ?? []).map(({ name, devicePath }) => [name, devicePath]));

export interface NodeKeeperParts extends Pick<Volumes, "handshake" | "populator"> {
  api: Api;
  config: Config;
  machine: Machine;
  runtime?: Runtime;
  log: Log;
  tell: Tell;
  /** The Node has been registered, for the first time or anew. */
  onRegistered(): void;
  /** The Node has been read for the first time, or its labels or what it has for pods have changed. */
  onFacts(): void;
}

/** Keeps the Node object: its registration, its lease, its status, and the volumes that it has in use. */
export class NodeKeeper {
  /** The latest version. Unset before the node is registered, and while its Node is deleted. */
  node: Node | undefined;
  readonly path: string;
  readonly #parts: NodeKeeperParts;
  readonly #registration: Job;
  readonly #status: Job;
  readonly #inUse: Job;
  readonly #lease: Job;
  /** A list had no Node. It may be older than the registration, so that is looked into. */
  readonly #missed: Job;
  readonly #readiness: Readiness;
  #told: { picture: string; at: number; conditions?: V1NodeCondition[] } = { picture: "", at: 0 };
  #registered = false;
  /** An answer that was on its way must not bring a deleted Node back. */
  #deletedUid: string | undefined;

  constructor(parts: NodeKeeperParts) {
    const { api, machine } = parts;
    this.#parts = parts;
    this.#readiness = new Readiness(parts.runtime);
    this.path = `/api/v1/nodes/${machine.name}`;
    this.#registration = new Job(api, "registering the node", () => this.#register());
    this.#status = new Job(api, "reporting the node's status", () => this.#reportStatus());
    this.#inUse = new Job(api, "reporting the volumes in use", () => this.#reportInUse());
    this.#lease = new Job(api, "renewing the node's lease", () => this.#renewLease());
    this.#missed = new Job(api, "reading the node", async () => {
      const known = this.node;
      if (known && !(await api.get<Node>(this.path).catch(unlessStatus(404)))) this.#lose(known);
    });
    const reading = new Job(api, "reading the node", async () => {
      await this.#registration.run();
      const node = await api.get<Node>(this.path).catch(unlessStatus(404));
      if (node) this.#see(node);
    });
    machine.rereadNode = () => reading.run();
  }

  start(): void {
    const { api, config, machine, handshake } = this.#parts;
    handshake.watchVolumesInUse(this.#inUse.ask);
    this.#registration.ask();
    this.#parts.tell("Normal", "Starting", "Starting kubelet.");
    const see = (node: Node): void => {
      if (this.#registered) this.#see(node);
    };
    void listAndWatch<Node>(
      api,
      "/api/v1/nodes",
      { fieldSelector: `metadata.name=${machine.name}` },
      {
        onList: ([node]) => (node ? see(node) : this.#missed.ask()),
        onChange: (node, deleted) => (deleted ? this.#lose(node) : see(node)),
      },
      api.signal,
    );
    const every = async (ms: () => number, job: Job): Promise<void> => {
      for (await pause(ms(), api.signal); !api.signal.aborted; await pause(ms(), api.signal)) job.ask();
    };
    void every(() => config.leaseSeconds * 250, this.#lease);
    void every(() => (this.#readiness.isSettled ? config.statusUpdateMs : UNREADY_MS), this.#status);
  }

  get problem(): Problem | undefined {
    if (this.node || !this.#registered) return undefined;
    const message = `the Node ${this.#parts.machine.name} has been deleted. To join the cluster again, restart the agent`;
    return { reason: "NodeDeleted", message };
  }

  /** Whoever deleted the Node meant it. A new one would also have lost its cordon, taints and labels. */
  #lose({ metadata }: Node): void {
    if (!this.node || this.node.metadata.uid !== metadata.uid) return;
    this.#deletedUid = metadata.uid;
    this.node = undefined;
    this.#parts.handshake.markVolumesAsReportedInUse([]);
    this.#parts.log.warn({ reason: "NodeDeleted" }, this.problem?.message ?? "");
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
    const { handshake, runtime } = this.#parts;
    const old = this.node;
    if (node.metadata.uid === this.#deletedUid) return;
    if (
      old &&
      old.metadata.uid === node.metadata.uid &&
      Number(node.metadata.resourceVersion) <= Number(old.metadata.resourceVersion)
    )
      return;
    this.node = node;
    this.#registered = true;
    tellChanges(this.#parts.tell, old, node);
    this.#takeFacts(node);
    handshake.setAttachedByController(attachedVolumes(node));
    const podCidr = node.spec?.podCIDRs?.join();
    if (podCidr && podCidr !== old?.spec?.podCIDRs?.join()) runtime?.setPodCidr(podCidr);
    this.#inUse.ask();
    if (old?.metadata.uid !== node.metadata.uid) {
      this.#told = { picture: "", at: 0 };
      this.#lease.ask();
      this.#parts.onRegistered();
    }
    // The node controller overwrites the conditions of a node that it has not heard from.
    const stands = ({ type, status }: V1NodeCondition): boolean =>
      !!node.status?.conditions?.some((it) => it.type === type && it.status === status);
    if (this.#told.conditions?.every(stands) === false) this.#told.at = 0;
    if (this.#told.at === 0) this.#status.ask();
  }

  /** Takes over what others have put on the Node. */
  #takeFacts(node: Node): void {
    const { config, machine, populator, onFacts } = this.#parts;
    const before = { read: machine.nodeRead, labels: machine.labels, allocatable: { ...machine.allocatable } };
    machine.nodeRead = true;
    machine.labels = node.metadata.labels ?? {};
    machine.addresses = addressesFromCloud(config, node) ?? machine.addresses;
    // An extended resource may be put on the Node by hand, with no plugin, and taken off again.
    const isByHand = (resource: string): boolean => resource.includes("/") && !(resource in machine.capacity);
    for (const resource of Object.keys(machine.allocatable).filter(isByHand)) delete machine.allocatable[resource];
    for (const [resource, amount] of Object.entries(node.status?.capacity ?? {}))
      if (isByHand(resource)) machine.allocatable[resource] = amount;
    const relabelled = !isDeepStrictEqual(before.labels, machine.labels);
    if (relabelled) populator.labelsChanged();
    const resized = !isDeepStrictEqual(before.allocatable, machine.allocatable);
    // The scheduler goes by `allocatable`, which only the node sets.
    if (resized) this.#status.ask();
    if (!before.read || relabelled || resized) onFacts();
  }

  async #register(): Promise<void> {
    const { api, config, machine } = this.#parts;
    if (this.#registered) return;
    const annotations = {
      [MANAGED]: config.controllerAttaches ? "true" : undefined,
      [PROVIDED_ADDRESS]: providedAddress(config),
    };
    const existing = await api.get<Node>(this.path).catch(config.registerNode ? unlessStatus(404) : undefined);
    if (existing) return this.#see(await this.#rejoin(existing, annotations));
    const metadata = { name: machine.name, labels: machine.ownLabels, annotations };
    const spec = { taints: firstTaints(config), providerID: config.providerId };
    this.#see(await api.post<Node>("/api/v1/nodes", { metadata, spec }));
  }

  #rejoin(node: Node, wanted: Record<string, string | undefined>): Promise<Node> {
    const { api, machine, log } = this.#parts;
    const differing = Object.entries(machine.ownLabels).filter(([key, value]) => node.metadata.labels?.[key] !== value);
    const passedOver = differing.map(([key]) => key).filter((key) => !KEPT_LABELS.test(key));
    if (passedOver.length > 0)
      log.info(
        { labels: passedOver.join() },
        '--node-labels counts only for a new Node; use "kubectl label" on this one',
      );
    const labels = Object.fromEntries(differing.filter(([key]) => KEPT_LABELS.test(key)));
    const annotations = Object.fromEntries(Object.entries(wanted).map(([key, value]) => [key, value ?? null]));
    return api.patch<Node>(this.path, { metadata: { labels, annotations } });
  }

  async #reportStatus(): Promise<void> {
    const { api, config, machine, runtime } = this.#parts;
    if (!this.node) return;
    const verdict = await this.#readiness.look();
    const known: Node | undefined = this.node;
    if (!known) return;
    const status = describeNode(config, machine, runtime, verdict);
    const own = addressesToReport(config, machine, known);
    const picture = JSON.stringify(status);
    const addressed = !own || isDeepStrictEqual(own, known.status?.addresses);
    if (picture === this.#told.picture && addressed && Date.now() - this.#told.at < config.statusReportMs) return;
    // A new image is not worth a report of its own.
    const images = await describeImages(runtime);
    const now = apiTime(Date.now());
    const conditions = status.conditions?.map((condition) => {
      const old = this.node?.status?.conditions?.find(({ type }) => type === condition.type);
      return {
        ...condition,
        lastHeartbeatTime: now,
        lastTransitionTime: old?.status === condition.status ? old.lastTransitionTime : now,
      };
    });
    const withdrawn = Object.keys(known.status?.allocatable ?? {}).filter(
      (resource) => resource.includes("/") && !(resource in machine.allocatable),
    );
    const allocatable = { ...Object.fromEntries(withdrawn.map((resource) => [resource, null])), ...status.allocatable };
    const addresses = addressed ? undefined : [...own, { $patch: "replace" }];
    // A cloud controller may have set its addresses this very moment.
    const metadata = {
      resourceVersion: addresses && config.cloudProvider ? known.metadata.resourceVersion : undefined,
    };
    const patch = { metadata, status: { ...status, allocatable, conditions, addresses, images } };
    const node = await api.patch<Node>(`${this.path}/status`, patch, "strategic-merge").catch(unlessStatus(404));
    if (!node) return;
    this.#told = { picture, at: Date.now(), conditions };
    this.#see(node);
  }

  async #reportInUse(): Promise<void> {
    const { api, handshake } = this.#parts;
    if (!this.node) return;
    const stored = this.node.status?.volumesInUse ?? [];
    // While the node does not know all that it has, whatever was in use may still be staged.
    const inUse = [...new Set([...handshake.volumesInUse(), ...(handshake.knowsAllVolumes ? [] : stored)])].sort();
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
    handshake.markVolumesAsReportedInUse(inUse);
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
