/** The edges at which a node of a cluster differs from a standalone one. */

import type { V1VolumeAttachment } from "@kubernetes/client-node";
import { stopper } from "../../lib/async/signals.ts";
import { refusal, VolumeError } from "../../lib/errors.ts";
import type { Machine } from "../../lib/kubernetes/machine.ts";
import type { Pod, Tokens } from "../../lib/kubernetes/objects.ts";
import type { Log } from "../../lib/log.ts";
import type { Problem } from "../../lib/problem.ts";
import type { CsiDriver } from "../../plugins/csi/driver.ts";
import type { CsiDrivers } from "../../plugins/csi/drivers.ts";
import type { Host } from "../../plugins/host/host.ts";
import type { Attachment } from "../../plugins/plugin.ts";
import type { Config } from "../config/settings.ts";
import type { Events, Tell } from "../pods/events.ts";
import { isFromCluster, type PodManager } from "../pods/lifecycle/manager.ts";
import type { Runtime } from "../pods/runtime/runtime.ts";
import { pending } from "../sources/objects.ts";
import type { Update } from "../sources/source.ts";
import type { ObjectStore } from "../sources/store.ts";
import type { Volumes } from "../volumes/assemble.ts";
import type { DesiredMount } from "../volumes/desired-state.ts";
import type { AttachHandshake } from "../volumes/handshake.ts";
import { Api, PASSING, unlessStatus } from "./api/api.ts";
import { Credentials } from "./api/credentials.ts";
import { Job } from "./api/job.ts";
import { clusterEvents, nodeSubject, podSubject, type Subject } from "./events.ts";
import { CsiNode } from "./node/csi-node.ts";
import { attachedVolumes, type Node, NodeKeeper } from "./node/keeper.ts";
import { ClusterObjects } from "./objects.ts";
import { CONFIG_HASH } from "./pods/config-hash.ts";
import { serviceVariables } from "./pods/services.ts";
import { ApiSource, listPods } from "./pods/source.ts";
import { mirrorOf, StaticPods, syncMirrors } from "./pods/static-pods.ts";
import { PodStatuses } from "./pods/status.ts";
import { clusterTokens, fetchAhead } from "./tokens.ts";
import { VolumeEvents } from "./volumes/events.ts";
import { ResizeStatuses } from "./volumes/resize-status.ts";
import { withKubeletsNotFound } from "./volumes/words.ts";

export interface Member extends Pick<Volumes, "volumeView" | "handshake" | "populator"> {
  store: ObjectStore;
  pods: PodManager;
  drivers: CsiDrivers;
  runtime?: Runtime;
  onDriverChange(listener: () => void): void;
}

export class Cluster {
  readonly api: Api;
  readonly objects: ClusterObjects;
  readonly source: ApiSource;
  readonly staticPods: StaticPods;
  readonly tokens: Tokens;
  readonly events: Events;
  keeper: NodeKeeper | undefined;
  services = (_pod: Pod): Map<string, string> => {
    throw pending("the cluster's services to be read");
  };
  /** Lists a driver in the CSINode, which comes before it is told that it is registered. */
  announce = async (_driver: CsiDriver): Promise<void> => {};
  readonly #config: Config;
  readonly #machine: Machine;
  readonly #credentials: Credentials;
  readonly #log: Log;
  readonly #eventsOf: (subject: Subject) => Tell;
  readonly #resizes: ResizeStatuses;
  readonly #stop = stopper();

  /** This asks the server nothing yet. */
  constructor(config: Config, host: Host, machine: Machine, { readOnly }: { readOnly: boolean }) {
    this.#config = config;
    this.#machine = machine;
    this.#credentials = new Credentials(config, host, machine.name);
    this.api = new Api(this.#credentials.access, host.log, this.#stop.signal);
    this.objects = new ClusterObjects(this.api);
    this.source = new ApiSource(this.api, machine.name);
    this.staticPods = new StaticPods(machine.name, host.layout, readOnly ? undefined : host);
    this.tokens = clusterTokens(this.api);
    this.#log = host.log;
    this.#eventsOf = clusterEvents(this.api, machine.name);
    this.#resizes = new ResizeStatuses({
      api: this.api,
      objects: this.objects,
      node: machine.name,
      eventsOf: this.#eventsOf,
    });
    this.events = (pod, container) => (type, reason, message) => {
      const subject = podSubject(pod, container);
      // `kubectl describe` looks for a mirror pod's events under its `config.mirror`, not under its UID.
      if (!isFromCluster(pod)) subject.uid = pod.metadata.annotations?.[CONFIG_HASH] ?? subject.uid;
      this.#eventsOf(subject)(type, reason, reason === "Failed" ? withKubeletsNotFound(message) : message);
    };
  }

  /** What stands between the node and its cluster. */
  get problems(): Problem[] {
    return [this.api.trouble ?? [], this.keeper?.problem ?? []].flat();
  }

  stop(): void {
    this.#stop.abort(new Error("the agent is stopping"));
  }

  beforeExpand = (wanted: DesiredMount, signal: AbortSignal): Promise<void> => this.#resizes.begin(wanted, signal);

  attachment = async (name: string, signal: AbortSignal): Promise<Attachment> => {
    const { metadata, status } = await this.api.get<V1VolumeAttachment>(
      `/apis/storage.k8s.io/v1/volumeattachments/${name}`,
      signal,
    );
    if (status?.attached && !metadata?.deletionTimestamp) return status.attachmentMetadata ?? {};
    const why = metadata?.deletionTimestamp
      ? "is being deleted"
      : status?.attachError
        ? `says: ${status.attachError.message}`
        : "does not say that it is attached";
    throw refusal("NotAttached", `the VolumeAttachment ${name} ${why}`);
  };

  /** For a look without an agent: the node's pods, with what the Node says passed on. Only reads. */
  async look(handshake: AttachHandshake): Promise<Update> {
    const { name } = this.#machine;
    const [pods, node] = await Promise.all([
      listPods(this.api, name),
      this.api.get<Node>(`/api/v1/nodes/${name}`).catch(unlessStatus(404)),
    ]);
    // With a wrong name, every pod on the disk would look like an orphan.
    if (!node)
      throw new VolumeError(
        "NoSuchNode",
        `the cluster has no node "${name}". If this node goes by another name, give --hostname-override`,
      );
    this.objects.start();
    this.#machine.nodeRead = true;
    this.#machine.labels = node.metadata.labels ?? {};
    Object.assign(this.#machine.allocatable, node.status?.allocatable);
    handshake.setAttachedByController(attachedVolumes(node));
    this.reportedInUse = node.status?.volumesInUse ?? [];
    return pods;
  }

  /** What the Node listed at the last `look`. */
  reportedInUse: string[] = [];

  /** Registers the node, and keeps the cluster told until `stop`. */
  join({ store, volumeView, handshake, populator, pods, drivers, runtime, onDriverChange }: Member): void {
    const { api, source } = this;
    const { name } = this.#machine;
    // The API server may be a static pod itself.
    store.excuse(source.name, this.staticPods.isStatic);
    const onRegistered = (): void => {
      for (const job of [mirrors, csiDrivers]) job.ask();
    };
    const keeper = new NodeKeeper({
      api,
      config: this.#config,
      machine: this.#machine,
      handshake,
      populator,
      runtime,
      log: this.#log,
      tell: this.#eventsOf(nodeSubject(name)),
      onRegistered,
      onFacts: () => pods.readmit(),
    });
    const statuses = new PodStatuses(api, (pod) => mirrorOf(pod, source));
    const mirrors = new Job(api, "keeping the mirror pods", () => syncMirrors(api, keeper, source, store));
    const csiNode = new CsiNode(api, keeper);
    const seen = new Set<string>();
    const csiDrivers = new Job(api, "listing the node's CSI drivers", async () => {
      for (const name of drivers.nodes().keys()) seen.add(name);
      // A driver that is only restarting stays listed.
      if (keeper.node)
        await csiNode.publish(
          drivers.nodes(),
          (name) => seen.has(name) && !drivers.reports().some((it) => it.name === name),
        );
    });
    this.keeper = keeper;
    // While the server is away a driver registers all the same, and is listed later: its pods must be able to go on.
    this.announce = async ({ name, node }) => {
      if (node && keeper.node && !api.trouble)
        await csiNode.publish(new Map([[name, node]]), () => false).catch(unlessStatus(409, ...PASSING));
    };
    this.services = serviceVariables(api, () => pods.retryAll());

    onDriverChange(csiDrivers.ask);
    pods.onArrival((pod) => fetchAhead(pod, this.tokens, api.signal));
    pods.onChange((worker) => statuses.changed(worker));
    source.onMirrors = () => {
      mirrors.ask();
      for (const worker of pods.workers) if (!isFromCluster(worker.pod)) statuses.changed(worker);
    };
    let coverage = store.coverage;
    store.onChange(({ entries }) => {
      if (coverage !== store.coverage || entries.some(({ origin }) => origin.file)) mirrors.ask();
      coverage = store.coverage;
    });
    const volumeEvents = new VolumeEvents({ store, volumeView }, this.events, api.signal);
    pods.onChange((worker) => volumeEvents.changed(worker));
    volumeView.onAttempt(({ operation, failure }) => {
      if (operation.op === "expand") this.#resizes.report(operation.wanted, failure);
    });
    void this.#credentials.keep(api);
    this.objects.start();
    keeper.start();
  }
}
