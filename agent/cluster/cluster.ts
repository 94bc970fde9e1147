/** The edges at which a node of a cluster differs from a standalone one. */

import type { V1VolumeAttachment } from "@kubernetes/client-node";
import { stopper } from "../../lib/async/signals.ts";
import { refusal, VolumeError } from "../../lib/errors.ts";
import type { Machine } from "../../lib/kubernetes/machine.ts";
import type { Tokens } from "../../lib/kubernetes/objects.ts";
import type { Log } from "../../lib/log.ts";
import type { Host } from "../../plugins/host/host.ts";
import type { Attachment } from "../../plugins/plugin.ts";
import type { Config } from "../config/settings.ts";
import { isFromCluster } from "../pods/admission/admission.ts";
import type { Events, Tell } from "../pods/events.ts";
import type { Update } from "../sources/source.ts";
import type { DesiredMount } from "../volumes/desired-state.ts";
import type { AttachHandshake } from "../volumes/handshake.ts";
import { Api, unlessStatus } from "./api/api.ts";
import { Credentials } from "./api/credentials.ts";
import { clusterEvents, podSubject, type Subject } from "./events.ts";
import { type Member, type Membership, startMembership } from "./membership.ts";
import { attachedVolumes, type Node, nodePath } from "./node/node.ts";
import { ClusterObjects } from "./objects.ts";
import { CONFIG_HASH } from "./pods/config-hash.ts";
import { ApiSource, listPods } from "./pods/source.ts";
import { StaticPods } from "./pods/static-pods.ts";
import { clusterTokens } from "./tokens.ts";
import { ResizeStatuses } from "./volumes/resize-status.ts";
import { withKubeletsNotFound } from "./volumes/words.ts";

function whyNotAttached({ metadata, status }: V1VolumeAttachment): string | undefined {
  if (metadata?.deletionTimestamp) return "is being deleted";
  if (status?.attached) return undefined;
  return status?.attachError ? `says: ${status.attachError.message}` : "does not say that it is attached";
}

export class Cluster {
  readonly api: Api;
  readonly objects: ClusterObjects;
  readonly source: ApiSource;
  readonly staticPods: StaticPods;
  readonly tokens: Tokens;
  readonly events: Events;
  readonly config: Config;
  readonly machine: Machine;
  readonly credentials: Credentials;
  readonly log: Log;
  readonly eventsOf: (subject: Subject) => Tell;
  readonly resizes: ResizeStatuses;
  /** What the Node listed at the last `look`. */
  reportedInUse: string[] = [];
  readonly #stop = stopper();

  /** This asks the server nothing yet. */
  constructor(config: Config, host: Host, machine: Machine, { readOnly }: { readOnly: boolean }) {
    this.config = config;
    this.machine = machine;
    this.credentials = new Credentials(config, host, machine.name);
    this.api = new Api(this.credentials.access, host.log, this.#stop.signal);
    this.objects = new ClusterObjects(this.api);
    this.source = new ApiSource(this.api, machine.name);
    this.staticPods = new StaticPods(machine.name, host.layout, readOnly ? undefined : host);
    this.tokens = clusterTokens(this.api);
    this.log = host.log;
    this.eventsOf = clusterEvents(this.api, machine.name);
    this.resizes = new ResizeStatuses({
      api: this.api,
      objects: this.objects,
      node: machine.name,
      eventsOf: this.eventsOf,
    });
    this.events = (pod, container) => (type, reason, message) => {
      const subject = podSubject(pod, container);
      // `kubectl describe` looks for a mirror pod's events under its `config.mirror`, not under its UID.
      if (!isFromCluster(pod)) subject.uid = pod.metadata.annotations?.[CONFIG_HASH] ?? subject.uid;
      this.eventsOf(subject)(type, reason, reason === "Failed" ? withKubeletsNotFound(message) : message);
    };
  }

  stop(): void {
    this.#stop.abort(new Error("the agent is stopping"));
  }

  beforeExpand = (wanted: DesiredMount, signal: AbortSignal): Promise<void> => this.resizes.begin(wanted, signal);

  attachment = async (name: string, signal: AbortSignal): Promise<Attachment> => {
    const path = `/apis/storage.k8s.io/v1/volumeattachments/${name}`;
    const attachment = await this.api.get<V1VolumeAttachment>(path, signal);
    const why = whyNotAttached(attachment);
    if (why) throw refusal("NotAttached", `the VolumeAttachment ${name} ${why}`);
    return attachment.status?.attachmentMetadata ?? {};
  };

  /** For a look without an agent: the node's pods, with what the Node says passed on. Only reads. */
  async look(handshake: AttachHandshake): Promise<Update> {
    const { name } = this.machine;
    const [pods, node] = await Promise.all([
      listPods(this.api, name),
      this.api.get<Node>(nodePath(this.machine)).catch(unlessStatus(404)),
    ]);
    // With a wrong name, every pod on the disk would look like an orphan.
    if (!node)
      throw new VolumeError(
        "NoSuchNode",
        `the cluster has no node "${name}". If this node goes by another name, give --hostname-override`,
      );
    this.objects.start();
    this.machine.nodeRead = true;
    this.machine.labels = node.metadata.labels ?? {};
    Object.assign(this.machine.allocatable, node.status?.allocatable);
    handshake.setAttachedByController(attachedVolumes(node));
    this.reportedInUse = node.status?.volumesInUse ?? [];
    return pods;
  }

  /** Registers the node, and keeps the cluster told until `stop`. */
  join(member: Member): Membership {
    return startMembership(this, member);
  }
}
