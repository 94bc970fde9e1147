/** What one pod has on the node's disk: its record and its directories. */
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import { cgroupDriverOf, type PodContext } from "../context.ts";
import { makePodDirectory, type PodIdentity, removePodDirectory, removePodLogs } from "./directory.ts";
import { type Ending, type FoundPod, type PodRecord, savePodRecord } from "./records.ts";
import { tellUnenforcedLimit } from "./wording.ts";

type Stage =
  /** Nothing of the pod is on the disk. */
  | "absent"
  /** Something may be, and has to be removed in the end. Its volumes wait. */
  | "begun"
  /** Its record and its directory are there, and volumes may be set up in it. */
  | "prepared";

/** What goes into a new record. */
interface Owner {
  readonly pod: Pod | undefined;
  readonly identity: PodIdentity | undefined;
}

export class Footprint {
  readonly #context: PodContext;
  readonly #uid: string;
  readonly #owner: Owner;
  #stage: Stage;
  #record: PodRecord | undefined;

  constructor(context: PodContext, found: FoundPod, owner: Owner) {
    this.#context = context;
    this.#uid = found.uid;
    this.#owner = owner;
    this.#record = found.record;
    const hasTraces =
      found.hasDirectory || found.mode !== undefined || context.volumeView.actual.mountsOfPod(found.uid).length > 0;
    this.#stage = hasTraces ? "begun" : "absent";
  }

  get record(): PodRecord | undefined {
    return this.#record;
  }

  get exists(): boolean {
    return this.#stage !== "absent";
  }

  get isPrepared(): boolean {
    return this.#stage === "prepared";
  }

  /** Whether a runtime has been asked to start the pod since the machine booted. */
  get wasStartedThisBoot(): boolean {
    return this.#record?.sandboxBoot === this.#context.boot;
  }

  /** The record comes before the directory, which would otherwise pass for a kubelet's. */
  async prepare(pod: Pod): Promise<void> {
    const { host, holds, events } = this.#context;
    if (!this.#record) await this.#save({});
    tellUnenforcedLimit(events, pod);
    await makePodDirectory(host, this.#uid);
    this.#stage = "prepared";
    holds.resume(this.#uid);
  }

  /** For a pod that is wanted again, whose directory may be on its way out. */
  prepareAgain(): void {
    if (this.isPrepared) this.#stage = "begun";
  }

  recordStart(): Promise<void> {
    return this.#save({ sandboxBoot: this.#context.boot });
  }

  /** On a full disk the pod ends all the same. The runtime's own record then tells the next start. */
  async recordEnding(ending: Ending): Promise<void> {
    await this.#save({ ending }).catch(() => {
      if (this.#record) this.#record = { ...this.#record, ending };
    });
  }

  recordFreshStart(): Promise<void> {
    return this.#save({ ending: undefined, startTime: Date.now() });
  }

  /** The record stays in memory until `forgetRecord`. */
  async remove(): Promise<void> {
    const { host, config, engine } = this.#context;
    await removePodDirectory(host, this.#uid);
    if (engine) await removePodLogs(host, config.podLogsDir, this.#uid, this.#owner.identity);
    await engine?.cgroups.remove(this.#uid, cgroupDriverOf(this.#context));
    await host.removeTree(host.layout.own("pods", this.#uid));
    this.#stage = "absent";
  }

  forgetRecord(): void {
    this.#record = undefined;
  }

  async #save(changes: Partial<PodRecord>): Promise<void> {
    const { host, mode } = this.#context;
    const { pod, identity } = this.#owner;
    const { name = "", namespace = "" } = identity ?? {};
    const startTime = pod?.status?.startTime ? new Date(pod.status.startTime).getTime() : Date.now();
    const record = { uid: this.#uid, startTime, ...this.#record, name, namespace, ...changes };
    // A write that fails may leave something too.
    if (!this.exists) this.#stage = "begun";
    await savePodRecord(host, record, mode);
    this.#record = record;
  }
}
