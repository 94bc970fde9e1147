import { hasDoubtfulStart, isAlive } from "../../../cri/state.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import { Dependencies } from "../../sources/objects.ts";
import type { Verdict } from "../admission/verdicts.ts";
import { Containers } from "../containers/containers.ts";
import { StandIn } from "../containers/stand-in.ts";
import { touchObjects } from "../containers/start/needed-objects.ts";
import type { PodContext } from "../context.ts";
import { KnownPod } from "./known-pod.ts";
import { nextPodStep, type PodFacts, type PodStep, stepAfterStop } from "./lifecycle.ts";
import { AT_ONCE, type SyncFailure, SyncLoop, WHEN_WOKEN } from "./loop.ts";
import { endedByDeletion, named, revived, stopBegun, unnamed } from "./presence.ts";
import type { FoundPod } from "./records.ts";
import { stopOrderFor } from "./stop-order.ts";
import { type Activity, changeBetween, interrupts, isUrgent, keepsVolumesCurrent } from "./updates.ts";
import { explainFailure, tellFailure, tellResizeInfeasible, waitsForRuntime } from "./wording.ts";

/** The step of a pod that has changed and not been looked at since. */
export const UNDECIDED: PodStep = { op: "wait", for: "its turn" };

/** What a worker needs to know of the other pods, and tells them. */
export interface Neighbours {
  /** Whether the absence of this pod from the sources is proven. */
  isAbsenceProven(worker: PodWorker): boolean;
  hasPredecessor(worker: PodWorker): boolean;
  onChange(worker: PodWorker): void;
  onOperation(worker: PodWorker, op: "startPod" | "stopPod" | "removePodDir"): void;
}

/** Takes one pod UID through its life. Updates that come while it works are merged: only the latest counts. */
export class PodWorker extends KnownPod {
  /** When it last came to be wanted, or ceased to be. */
  changedAt = Date.now();
  step: PodStep = UNDECIDED;

  protected readonly runner: Containers | StandIn;
  readonly #neighbours: Neighbours;
  readonly #loop: SyncLoop;
  readonly #dependencies: Dependencies;
  readonly #subscriptions: (() => void)[];
  #activity: Activity = "syncing";
  /** The next look asks the runtime, and does not go by what it last said. */
  #needsProof: boolean;
  #startTold = false;

  constructor(context: PodContext, neighbours: Neighbours, found: FoundPod) {
    super(context, found);
    const { engine, volumeView, objects, events } = context;
    this.#neighbours = neighbours;
    this.#loop = new SyncLoop({
      take: (signal) => this.#advance(signal).catch(this.#distrustRuntime),
      explain: (error) => explainFailure(error, this.wanted ? "FailedSync" : "FailedKillPod"),
      onFailure: (failure) => {
        if (this.pod) tellFailure(events(this.pod), failure);
      },
      onTurn: () => neighbours.onChange(this),
    });
    this.#dependencies = new Dependencies(objects, this.retryNow);
    this.runner = engine ? new Containers(context, engine, this.uid, this.#heard) : new StandIn(context);
    this.#subscriptions = [volumeView.watchPod(this.uid, this.#heard)];
    if (engine) this.#subscriptions.push(engine.runtime.watch(this.uid, this.#heardFromRuntime));
    this.#needsProof = this.present || !engine?.runtime.expectNothingOf(this.uid);
    // The rest of this turn may still bring the pod's spec.
    queueMicrotask(() => this.#loop.run());
  }

  get failure(): SyncFailure | undefined {
    return this.#loop.failure;
  }

  /** Gives the pod's latest spec, or `undefined` if no source names it any more. */
  update(pod: Pod | undefined, verdict: Verdict): void {
    const before = this.presence;
    if (pod) this.presence = named(before, pod, verdict, Date.now());
    else this.presence = unnamed(before, this.#neighbours.isAbsenceProven(this) ? "proven" : "unproven", Date.now());

    const change = changeBetween(before, this.presence);
    if (change.wanted) this.#startOver();
    if (pod && change.resources) tellResizeInfeasible(this.context.events(pod));
    if (interrupts(change, this.#activity)) this.#loop.interrupt();
    if (pod) this.#dependencies.track((objects) => touchObjects(pod, objects));
    else this.context.volumes.freezePod(this.uid);
    if (pod && verdict.is === "admitted") {
      if (change.wanted && this.wanted && !this.#hasEndedAndLetGo()) this.footprint.prepareAgain();
      this.#updateVolumes(pod);
    }
    if (isUrgent(change)) this.retryNow();
    this.wake();
  }

  /** Fails the pod for good. */
  async evict(reason: string, message: string): Promise<void> {
    if (this.ending || !this.pod) return;
    this.context.events(this.pod)(reason === "DeadlineExceeded" ? "Normal" : "Warning", reason, message);
    await this.footprint.recordEnding({ phase: "Failed", reason, message });
    this.#loop.interrupt();
    this.retryNow();
  }

  wake = (): void => this.#loop.wake();

  retryNow = (): void => {
    this.#loop.endBackOff();
    this.containers?.retryNow();
    this.wake();
  };

  close(): void {
    this.#loop.close();
    this.#dependencies.clear();
    this.containers?.reset();
    for (const unsubscribe of this.#subscriptions) unsubscribe();
    this.context.engine?.runtime.forget(this.uid);
  }

  #heard = (): void => {
    this.wake();
    this.#neighbours.onChange(this);
  };

  #heardFromRuntime = (): void => {
    if (this.failure && waitsForRuntime(this.failure)) this.#loop.endBackOff();
    this.wake();
  };

  /** A step that failed or was interrupted may have been done in part. */
  #distrustRuntime = (error: unknown): never => {
    this.#needsProof = true;
    throw error;
  };

  #startOver(): void {
    this.step = UNDECIDED;
    this.changedAt = Date.now();
    this.#loop.forgetFailure();
  }

  #hasEndedAndLetGo(): boolean {
    return !!this.ending && this.context.volumeView.desired.isReleased(this.uid);
  }

  #updateVolumes(pod: Pod): void {
    const { volumes, volumeView, holds } = this.context;
    const facts = {
      wanted: this.wanted,
      ended: !!this.ending,
      hasDirectory: this.present,
      hasMounts: volumeView.actual.mountsOfPod(this.uid).length > 0,
      released: volumeView.desired.isReleased(this.uid),
    };
    if (!keepsVolumesCurrent(facts)) return;
    if (!this.footprint.isPrepared) holds.pause(this.uid);
    volumes.setPod(pod);
  }

  /** Takes one step. Returns when the next is due, if nothing happens before. */
  async #advance(signal: AbortSignal): Promise<number> {
    if (this.verdict.is !== "admitted" && this.wanted) {
      this.step = { op: "wait", for: this.verdict.is === "undecided" ? this.verdict.waitsFor : "admission" };
      return WHEN_WOKEN;
    }
    if (this.pod && this.#needsPreparing()) await this.footprint.prepare(this.pod);
    const proof = this.#needsProof;
    this.#needsProof = false;
    await this.#look({ proof });
    if (signal.aborted) return AT_ONCE;

    if (this.presence.is === "returning" && this.runner.state.sandboxes.length === 0) {
      await this.#startAfresh();
      return AT_ONCE;
    }
    this.step = nextPodStep(this.#facts());
    this.#neighbours.onChange(this);
    switch (this.step.op) {
      case "startPod":
        if (this.pod) await this.#start(this.pod, signal);
        return AT_ONCE;
      case "stopPod":
        if (this.containers) await this.#stop(this.containers, signal);
        return AT_ONCE;
      case "releaseVolumes":
        // Volumes are let go only on the word of the runtime, asked just now.
        if (proof) this.#release();
        else this.#needsProof = true;
        return AT_ONCE;
      case "removePodDir":
        await this.#removeDirectory();
        return AT_ONCE;
      default:
        return Math.min(this.runner.alarm, this.#deadline());
    }
  }

  #needsPreparing(): boolean {
    if (this.footprint.isPrepared) return false;
    if (this.wanted) return !this.ending || this.present;
    return !!this.context.volumeView.desired.pod(this.uid);
  }

  /** When `activeDeadlineSeconds` ends the pod. */
  #deadline(): number {
    const seconds = this.pod?.spec.activeDeadlineSeconds ?? Number.POSITIVE_INFINITY;
    if (!this.wanted || this.ending) return Number.POSITIVE_INFINITY;
    return (this.startTime ?? Date.now()) + seconds * 1000;
  }

  /** Learns what the runtime has of the pod, and whether the pod has ended. */
  async #look({ proof }: { proof: boolean }): Promise<void> {
    const { pod } = this;
    await this.containers?.look(pod, { proof, terminating: this.presence.is !== "wanted" || !!this.ending });
    if (this.knowledge === "unchecked") this.knowledge = "checked";
    const phase = this.containers?.ending;
    if (phase && this.wanted && !this.ending) await this.footprint.recordEnding({ phase });
    else if (this.#deadline() <= Date.now())
      await this.evict("DeadlineExceeded", "Pod was active on the node longer than the specified deadline");
    if (pod) this.knowledge = "judged";
    this.#endIfDeleted();
    if (this.ending && !this.mayBeAlive) this.context.engine?.devices.release(this.uid);
  }

  /** A pod that is deleted gets a last phase, whether or not it ever ran. */
  #endIfDeleted(): void {
    const { pod } = this;
    if (!pod?.metadata.deletionTimestamp || this.ending || this.mayBeAlive) return;
    const phase = this.runner.haveSucceeded(pod) ? "Succeeded" : "Failed";
    this.presence = endedByDeletion(this.presence, { phase });
  }

  #facts(): PodFacts {
    const { state, mayRun, hasActions } = this.runner;
    return {
      wanted: this.presence.is === "wanted",
      unproven: this.#unproven(),
      ended: this.ending !== undefined,
      keepVolumesWhenEnded: this.context.config.keepTerminatedPodVolumes,
      hasPredecessor: !isAlive(state) && this.#neighbours.hasPredecessor(this),
      inRuntime: state.sandboxes.length > 0,
      alive: mayRun,
      hasActions,
      volumes: this.context.volumeView.stageOf(this.uid),
      hasDirectory: this.present,
    };
  }

  #unproven(): PodFacts["unproven"] {
    // Without a runtime, nobody can say that containers which an earlier run started have ended.
    if (!this.containers && this.footprint.wasStartedThisBoot) return "end";
    return this.listed || this.#neighbours.isAbsenceProven(this) ? undefined : "absence";
  }

  /** A pod that has come back starts afresh, on whatever volumes it still has. */
  async #startAfresh(): Promise<void> {
    await this.footprint.recordFreshStart();
    this.presence = revived(this.presence);
    this.#startTold = false;
    this.runner.reset();
    if (this.presence.is === "wanted") this.context.volumes.setPod(this.presence.pod);
  }

  async #start(pod: Pod, signal: AbortSignal): Promise<void> {
    if (this.runner instanceof StandIn) return this.runner.start(pod);
    if (!this.footprint.wasStartedThisBoot) await this.footprint.recordStart();
    const pictured = await this.runner.act(pod, this.startTime ?? 0, signal);
    if (!pictured) this.#needsProof = true;
    if (!this.#startTold) this.#neighbours.onOperation(this, "startPod");
    this.#startTold = true;
  }

  async #stop(containers: Containers, signal: AbortSignal): Promise<void> {
    this.presence = stopBegun(this.presence, Date.now());
    const order = stopOrderFor(this.presence, this.ending, Date.now());
    this.#activity = "stopping";
    try {
      await containers.stop(this.pod, order, signal);
    } finally {
      this.#activity = "syncing";
    }
    this.#endIfDeleted();
    this.#needsProof = true;
    const next = stepAfterStop({
      leaving: order.leaving,
      wanted: this.wanted,
      unproven: this.#unproven(),
      hasDoubtfulStart: hasDoubtfulStart(containers.state),
      volumes: this.context.volumeView.stageOf(this.uid),
    });
    if (next === "removeSandboxes") await containers.removeAll();
    this.#neighbours.onOperation(this, "stopPod");
    if (next === "releaseVolumesFirst") {
      this.#release();
      await containers.removeAll();
    }
  }

  #release(): void {
    this.context.volumes.releasePod(this.uid);
    this.context.engine?.devices.release(this.uid);
  }

  async #removeDirectory(): Promise<void> {
    await this.footprint.remove();
    this.#neighbours.onOperation(this, "removePodDir");
    // A pod that is being deleted has its final status to tell.
    if (this.presence.is !== "deleted") this.footprint.forgetRecord();
  }
}
