import { pause } from "../../../lib/async/clock.ts";
import type { Problem } from "../../../lib/problem.ts";
import { unlessStatus } from "../api/api.ts";
import { Job } from "../api/job.ts";
import { listAndWatch } from "../api/watch.ts";
import { tellChanges } from "./events.ts";
import { takeFacts } from "./facts.ts";
import { renewLease } from "./lease.ts";
import { attachedVolumes, type KeeperParts, type KnownNode, type Node, nodePath, type Owner } from "./node.ts";
import { register } from "./registration.ts";
import { StatusReports } from "./status-reports.ts";
import { VolumesInUse } from "./volumes-in-use.ts";

const isLater = (node: Node, than: Node): boolean =>
  node.metadata.uid !== than.metadata.uid ||
  Number(node.metadata.resourceVersion) > Number(than.metadata.resourceVersion);

/** Follows the Node object, and has its registration, its lease, its status and its volumes in use kept up. */
export class NodeKeeper implements KnownNode {
  /** The latest version. Unset before the node is registered, and while its Node is deleted. */
  node: Node | undefined;
  readonly path: string;
  readonly #parts: KeeperParts;
  readonly #reports: StatusReports;
  readonly #registration: Job;
  readonly #status: Job;
  readonly #inUse: Job;
  readonly #lease: Job;
  /** A list had no Node. It may be older than the registration, so that is looked into. */
  readonly #missed: Job;
  /** An answer that was on its way must not bring a deleted Node back. */
  #deletedUid: string | undefined;

  constructor(parts: KeeperParts) {
    const { api, machine } = parts;
    this.#parts = parts;
    this.path = nodePath(machine);
    this.#reports = new StatusReports(parts, this);
    const volumesInUse = new VolumesInUse(parts, this);
    this.#registration = new Job(api, "registering the node", async () => {
      if (!this.#wasRegistered) this.see(await register(parts));
    });
    this.#status = new Job(api, "reporting the node's status", () => this.#reports.report());
    this.#inUse = new Job(api, "reporting the volumes in use", () => volumesInUse.report());
    this.#lease = new Job(api, "renewing the node's lease", async () => {
      if (this.owner) await renewLease(parts, this.owner);
    });
    this.#missed = new Job(api, "reading the node", async () => {
      const known = this.node;
      if (known && !(await this.#read())) this.#lose(known);
    });
    const reading = new Job(api, "reading the node", async () => {
      await this.#registration.run();
      const node = await this.#read();
      if (node) this.see(node);
    });
    machine.rereadNode = () => reading.run();
  }

  start(): void {
    const { api, config, machine, handshake } = this.#parts;
    handshake.watchVolumesInUse(this.#inUse.ask);
    this.#registration.ask();
    this.#parts.tell("Normal", "Starting", "Starting kubelet.");
    const see = (node: Node): void => {
      if (this.#wasRegistered) this.see(node);
    };
    listAndWatch<Node>(
      api,
      "/api/v1/nodes",
      { fieldSelector: `metadata.name=${machine.name}` },
      {
        onList: ([node]) => (node ? see(node) : this.#missed.ask()),
        onChange: (node, deleted) => (deleted ? this.#lose(node) : see(node)),
      },
      api.signal,
    );
    this.#keepAsking(this.#lease, () => config.leaseSeconds * 250);
    this.#keepAsking(this.#status, () => this.#reports.paceMs);
  }

  async #keepAsking(job: Job, paceMs: () => number): Promise<void> {
    const { signal } = this.#parts.api;
    await pause(paceMs(), signal);
    while (!signal.aborted) {
      job.ask();
      await pause(paceMs(), signal);
    }
  }

  #read(): Promise<Node | undefined> {
    return this.#parts.api.get<Node>(this.path).catch(unlessStatus(404));
  }

  get #wasRegistered(): boolean {
    return this.node !== undefined || this.#deletedUid !== undefined;
  }

  get problem(): Problem | undefined {
    if (this.node || !this.#wasRegistered) return undefined;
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

  get owner(): Owner | undefined {
    return (
      this.node && { apiVersion: "v1", kind: "Node", name: this.node.metadata.name, uid: this.node.metadata.uid ?? "" }
    );
  }

  /** Takes a version of the Node, from the watch or from an answer, unless a later one is known. */
  see(node: Node): void {
    const { handshake, runtime, tell, onRegistered } = this.#parts;
    const old = this.node;
    if (node.metadata.uid === this.#deletedUid || (old && !isLater(node, old))) return;
    this.node = node;
    tellChanges(tell, old, node);
    // The scheduler goes by `allocatable`, which only the node sets.
    if (takeFacts(this.#parts, node).resized) this.#status.ask();
    handshake.setAttachedByController(attachedVolumes(node));
    const podCidr = node.spec?.podCIDRs?.join();
    if (podCidr && podCidr !== old?.spec?.podCIDRs?.join()) runtime?.setPodCidr(podCidr);
    this.#inUse.ask();
    if (old?.metadata.uid !== node.metadata.uid) {
      this.#reports.forget();
      this.#lease.ask();
      onRegistered();
    }
    this.#reports.forgetIfOverwritten(node);
    if (this.#reports.isOwed) this.#status.ask();
  }
}
