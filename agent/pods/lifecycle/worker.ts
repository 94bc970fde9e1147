import type { V1PodStatus } from "@kubernetes/client-node";
import { hasDoubtfulStart, isAlive, NOTHING } from "../../../cri/state.ts";
import { type Backoff, pauseAfter } from "../../../lib/async/clock.ts";
import { Bell, stopper } from "../../../lib/async/signals.ts";
import { messageOf, reasonOf } from "../../../lib/errors.ts";
import { allContainers, fullName, isFinalPhase, type Pod } from "../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../lib/problem.ts";
import { Dependencies, PENDING } from "../../sources/objects.ts";
import { idleFields, type Refusal } from "../admission/needs.ts";
import { ADMITTED, type Verdict } from "../admission/verdicts.ts";
import { Containers } from "../containers/containers.ts";
import { environmentOf } from "../containers/environment.ts";
import { touchObjects } from "../containers/starter.ts";
import { cgroupDriverOf, type PodContext } from "../context.ts";
import type { CheckFailure } from "../health/checks.ts";
import { type ContainerMount, prepareMounts } from "../mounts/mounts.ts";
import { NETWORK_NOT_READY } from "../runtime/network-gate.ts";
import { makePodDirectory, type PodIdentity, removePodDirectory, removePodLogs } from "./directory.ts";
import { nextPodStep, type PodFacts, type PodStep } from "./lifecycle.ts";
import { type Ending, type FoundPod, type PodRecord, savePodRecord } from "./records.ts";

const BACKOFF: Backoff = { firstMs: 250, longestMs: 15_000 };

/** The failures that end when the runtime is heard from. */
const ENDED_BY_RUNTIME = ["RuntimeUnavailable", NETWORK_NOT_READY];

/** What the kubelet's event for a failure starts with. */
const EVENT_OPENINGS: Record<string, string> = {
  FailedCreatePodSandBox: "Failed to create pod sandbox: ",
  FailedKillPod: "error killing pod: ",
};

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
export class PodWorker {
  readonly uid: string;
  /** The latest spec. It stays when the pod leaves its source, and is unset for an orphan. */
  pod: Pod | undefined;
  /** A source names it. */
  listed = false;
  /** When it last came to be wanted, or ceased to be. */
  changedAt = Date.now();
  verdict: Verdict = ADMITTED;
  step: PodStep = UNDECIDED;
  failure: { reason: string; message: string; count: number; retryAt: number } | undefined;
  /** Without a runtime: what each container would get. */
  preview: Map<string, ContainerMount[]> | undefined;
  readonly containers: Containers | undefined;

  readonly #context: PodContext;
  readonly #neighbours: Neighbours;
  readonly #bell = new Bell();
  readonly #dependencies: Dependencies;
  readonly #subscriptions: (() => void)[];
  #record: PodRecord | undefined;
  /** It outlasts the record and the sandbox, since the proof of the pod's absence may rest on its name. */
  #identity: PodIdentity | undefined;
  /** How a pod ended that was deleted before it had. It may never have had a record. */
  #endedByDeletion: Ending | undefined;
  #hasDirectory: boolean;
  #prepared = false;
  #looked = false;
  /** It has been looked at with its spec, so it is known whether it has ended. */
  #judged = false;
  #needsProof: boolean;
  #stopping = false;
  #startTold = false;
  /** Set once a stop has been asked for, and cleared only when it is complete: no later update undoes a kill. */
  #killedAt: number | undefined;
  /** Aborts what the worker is at, if a change makes that pointless. */
  #interrupt = stopper();
  #closed = false;

  constructor(context: PodContext, neighbours: Neighbours, found: FoundPod) {
    const { engine, volumeView, objects } = context;
    this.uid = found.uid;
    this.#context = context;
    this.#neighbours = neighbours;
    this.#record = found.record;
    this.#hasDirectory =
      found.hasDirectory || found.mode !== undefined || volumeView.actual.mountsOfPod(found.uid).length > 0;
    this.#dependencies = new Dependencies(objects, this.retryNow);
    this.containers = engine && new Containers(context, engine, this.uid, this.#heard);
    this.#subscriptions = [
      volumeView.watchPod(this.uid, this.#heard),
      ...(engine ? [engine.runtime.watch(this.uid, this.#heardFromRuntime)] : []),
    ];
    this.#needsProof = this.#hasDirectory || !engine?.runtime.expectNothingOf(this.uid);
    // The rest of this turn may still bring the pod's spec.
    queueMicrotask(() => void this.#run());
  }

  get wanted(): boolean {
    return this.listed && !this.pod?.metadata.deletionTimestamp;
  }

  get ending(): Ending | undefined {
    const { phase, reason, message } = this.pod?.status ?? {};
    return this.#record?.ending ?? (isFinalPhase(phase) ? { phase, reason, message } : this.#endedByDeletion);
  }

  get refusal(): Refusal | undefined {
    return this.verdict.is === "refused" ? this.verdict.refusal : undefined;
  }

  get warnings(): Problem[] {
    const { containers } = this;
    if (!containers || !this.wanted || this.ending) return [];
    // A report lists no ephemeral containers, so only this tells why one does not start.
    const stuck = (this.pod?.spec.ephemeralContainers ?? []).flatMap(({ name }) => {
      const waiting = containers.waiting(name);
      return waiting ? { reason: waiting.reason, message: `container "${name}": ${waiting.message}` } : [];
    });
    return [...containers.warnings, ...stuck];
  }

  get notes(): Problem[] {
    const { engine } = this.#context;
    return this.pod && engine ? idleFields(this.pod, engine.abilities()) : [];
  }

  get failedChecks(): CheckFailure[] {
    return this.containers?.checks.failures ?? [];
  }

  /** Whether the room that it has may be free in a moment: it may have ended unseen, or is on its way out. */
  get mayFreeRoom(): boolean {
    return !this.#judged || !this.listed || this.ending !== undefined;
  }

  get identity(): PodIdentity | undefined {
    const known = this.pod?.metadata ?? this.#record ?? this.containers?.state.sandboxes[0];
    if (known) this.#identity = { uid: this.uid, name: known.name, namespace: known.namespace };
    return this.#identity;
  }

  get name(): string {
    return this.identity ? fullName({ metadata: this.identity }) : this.uid;
  }

  get startTime(): number | undefined {
    return this.#record?.startTime;
  }

  /** Whether it has been on the node. */
  get present(): boolean {
    return this.#hasDirectory;
  }

  /** Whether a container of it may be running. */
  get mayBeAlive(): boolean {
    return !!this.containers && (!this.#looked || isAlive(this.containers.state) || this.containers.mayHideTask);
  }

  /** Unset until the runtime has been asked: a guess would make a running pod look new. */
  get status(): V1PodStatus | undefined {
    if (this.verdict.is === "undecided") return { phase: "Pending" };
    if (!this.pod || !this.#looked) return undefined;
    const status = this.containers?.status(this.pod, {
      ending: this.mayBeAlive ? undefined : this.ending,
      startTime: this.startTime ?? Date.now(),
    });
    return status ?? { phase: this.ending?.phase ?? (this.preview ? "Running" : "Pending") };
  }

  /** Gives the pod's latest spec, or `undefined` if no source names it any more. */
  update(pod: Pod | undefined, verdict: Verdict): void {
    const { volumes, volumeView, holds } = this.#context;
    const [wasWanted, old] = [this.wanted, this.pod];
    this.pod = pod ?? old;
    this.listed = pod !== undefined;
    this.verdict = verdict;
    if (this.wanted !== wasWanted) [this.step, this.failure, this.changedAt] = [UNDECIDED, undefined, Date.now()];
    if (!this.wanted && (pod || (wasWanted && this.#neighbours.isAbsenceProven(this)))) this.#killedAt ??= Date.now();

    const images = (it: Pod | undefined): string =>
      it
        ? allContainers(it)
            .map(({ image }) => image)
            .join()
        : "";
    const sizes = (it: Pod): string => JSON.stringify(it.spec.containers.map(({ resources }) => resources));
    if (old && pod && sizes(old) !== sizes(pod))
      this.#context.events(pod)(
        "Warning",
        "ResizeInfeasible",
        "volumelet does not resize a running container; the new resources apply when it restarts",
      );
    const hastened = old?.metadata.deletionGracePeriodSeconds !== this.pod?.metadata.deletionGracePeriodSeconds;
    const changed = wasWanted !== this.wanted || images(old) !== images(this.pod) || hastened;
    if (this.#stopping ? hastened : changed) this.#interrupt.abort();
    if (pod) this.#dependencies.track((objects) => touchObjects(pod, objects));
    else volumes.freezePod(this.uid);
    // A pod that is being stopped keeps its volumes up to date: its token may expire meanwhile.
    if (
      pod &&
      verdict.is === "admitted" &&
      (this.wanted || this.#hasDirectory) &&
      !(volumeView.desired.isReleased(this.uid) && (!this.wanted || this.ending))
    ) {
      if (this.wanted && !wasWanted) this.#prepared = false;
      if (!this.ending || volumeView.actual.mountsOfPod(this.uid).length > 0) {
        if (!this.#prepared) holds.pause(this.uid);
        volumes.setPod(pod);
      }
    }
    if (changed) this.retryNow();
    this.wake();
  }

  /** Fails the pod for good. */
  async evict(reason: string, message: string): Promise<void> {
    if (this.ending || !this.pod) return;
    this.#context.events(this.pod)(reason === "DeadlineExceeded" ? "Normal" : "Warning", reason, message);
    await this.#end({ phase: "Failed", reason, message });
    this.#interrupt.abort();
    this.retryNow();
  }

  wake = (): void => this.#bell.ring();

  retryNow = (): void => {
    if (this.failure) this.failure.retryAt = 0;
    this.containers?.retryNow();
    this.wake();
  };

  #heard = (): void => {
    this.wake();
    this.#neighbours.onChange(this);
  };

  #heardFromRuntime = (): void => {
    if (this.failure && ENDED_BY_RUNTIME.includes(this.failure.reason)) this.failure.retryAt = 0;
    this.wake();
  };

  close(): void {
    this.#closed = true;
    this.#interrupt.abort();
    this.#dependencies.clear();
    this.containers?.reset();
    for (const unsubscribe of this.#subscriptions) unsubscribe();
    this.#context.engine?.runtime.forget(this.uid);
    this.wake();
  }

  async #run(): Promise<void> {
    while (!this.#closed) {
      let alarm = this.failure?.retryAt ?? 0;
      if (alarm <= Date.now()) {
        this.#interrupt = stopper();
        try {
          alarm = await this.#advance(this.#interrupt.signal);
          this.failure = undefined;
        } catch (error) {
          this.#needsProof = true;
          if (!this.#interrupt.signal.aborted) this.#fail(error);
        }
        if (!this.#closed) this.#neighbours.onChange(this);
      }
      if (alarm > Date.now()) await this.#bell.sleep(alarm - Date.now());
    }
  }

  #fail(error: unknown): void {
    const count = (this.failure?.count ?? 0) + 1;
    const message = messageOf(error);
    const reason = /^the container runtime at/.test(message)
      ? "RuntimeUnavailable"
      : reasonOf(error, this.wanted ? "FailedSync" : "FailedKillPod");
    this.failure = { reason, message, count, retryAt: Date.now() + pauseAfter(count, BACKOFF) };
    const opening = EVENT_OPENINGS[reason] ?? "";
    if (this.pod && reason !== PENDING) this.#context.events(this.pod)("Warning", reason, opening + message);
  }

  /** Takes one step. Returns when the next is due, if nothing happens before. */
  async #advance(signal: AbortSignal): Promise<number> {
    const { volumeView } = this.#context;
    if (this.verdict.is !== "admitted" && this.wanted) {
      this.step = { op: "wait", for: this.verdict.is === "undecided" ? this.verdict.waitsFor : "admission" };
      return Number.POSITIVE_INFINITY;
    }
    if (
      this.pod &&
      !this.#prepared &&
      (this.wanted ? !this.ending || this.#hasDirectory : !!volumeView.desired.pod(this.uid))
    )
      await this.#prepare(this.pod);

    const proof = this.#needsProof;
    this.#needsProof = false;
    const { pod } = this;
    await this.containers?.look(pod, {
      proof,
      terminating: this.#killedAt !== undefined || !this.wanted || !!this.ending,
    });
    this.#looked = true;
    const deadline =
      (this.startTime ?? Date.now()) + (this.pod?.spec.activeDeadlineSeconds ?? Number.POSITIVE_INFINITY) * 1000;
    if (this.wanted && this.containers?.ending) await this.#end({ phase: this.containers.ending });
    else if (this.wanted && deadline <= Date.now())
      await this.evict("DeadlineExceeded", "Pod was active on the node longer than the specified deadline");
    if (pod) this.#judged = true;
    this.#endIfDeleted();
    if (this.ending && !this.mayBeAlive) this.#context.engine?.devices.release(this.uid);
    if (signal.aborted) return 0;

    if (this.#killedAt !== undefined && this.wanted && !this.#facts().inRuntime) {
      // It came back, and starts afresh on whatever volumes it still has.
      await this.#startAfresh();
      return 0;
    }
    this.step = nextPodStep(this.#facts());
    this.#neighbours.onChange(this);
    if (this.step.op === "wait" || this.step.op === "rest" || this.step.op === "forget") {
      return Math.min(
        this.containers?.alarm ?? Number.POSITIVE_INFINITY,
        this.ending || !this.wanted ? Number.POSITIVE_INFINITY : deadline,
      );
    }
    // Volumes are let go only on the word of the runtime, asked just now.
    if (this.step.op === "releaseVolumes" && !proof) this.#needsProof = true;
    else await this.#perform(this.step.op, signal);
    return 0;
  }

  #facts(): PodFacts {
    const { volumeView, config, boot } = this.#context;
    const state = this.containers?.state ?? NOTHING;
    // Without a runtime, nobody can say that containers which an earlier run started have ended.
    const unknowable = !this.containers && this.#record?.sandboxBoot === boot;
    return {
      wanted: this.wanted && this.#killedAt === undefined,
      unproven: unknowable ? "end" : this.listed || this.#neighbours.isAbsenceProven(this) ? undefined : "absence",
      ended: this.ending !== undefined,
      keepVolumesWhenEnded: config.keepTerminatedPodVolumes,
      hasPredecessor: !isAlive(state) && this.#neighbours.hasPredecessor(this),
      inRuntime: state.sandboxes.length > 0,
      alive: isAlive(state) || !!this.containers?.mayHideTask,
      hasActions: this.containers ? this.containers.hasActions : !this.preview,
      volumes: volumeView.stageOf(this.uid),
      hasDirectory: this.#hasDirectory,
    };
  }

  async #save(changes: Partial<PodRecord>): Promise<void> {
    const { host, mode } = this.#context;
    const { name = "", namespace = "" } = this.identity ?? {};
    const startTime = this.pod?.status?.startTime ? new Date(this.pod.status.startTime).getTime() : Date.now();
    const record = { uid: this.uid, startTime, ...this.#record, name, namespace, ...changes };
    this.#hasDirectory = true;
    await savePodRecord(host, record, mode);
    this.#record = record;
  }

  /** The record comes before the directory, which would otherwise pass for a kubelet's. */
  async #prepare(pod: Pod): Promise<void> {
    if (!this.#record) await this.#save({});
    const unenforced = allContainers(pod).find(({ resources }) => resources?.limits?.["ephemeral-storage"]);
    if (unenforced)
      this.#context.events(pod, unenforced.name)(
        "Warning",
        "LimitNotEnforced",
        "the ephemeral-storage limit counts at admission, but no pod is evicted for exceeding it",
      );
    await makePodDirectory(this.#context.host, pod.metadata.uid);
    this.#prepared = true;
    this.#context.holds.resume(this.uid);
  }

  async #end(ending: Ending): Promise<void> {
    if (this.ending) return;
    // On a full disk the pod ends all the same. The runtime's own record then tells the next start.
    await this.#save({ ending }).catch(() => {
      if (this.#record) this.#record = { ...this.#record, ending };
    });
  }

  /** A pod that is deleted gets a last phase, whether or not it ever ran. */
  #endIfDeleted(): void {
    const { pod } = this;
    if (!pod?.metadata.deletionTimestamp || this.ending || this.mayBeAlive) return;
    const succeeded = this.containers ? this.containers.haveSucceeded(pod) : !!this.preview;
    this.#endedByDeletion = { phase: succeeded ? "Succeeded" : "Failed" };
  }

  async #startAfresh(): Promise<void> {
    this.#endedByDeletion = undefined;
    await this.#save({ ending: undefined, startTime: Date.now() });
    [this.#killedAt, this.#startTold, this.preview] = [undefined, false, undefined];
    this.containers?.reset();
    if (this.pod && this.wanted) this.#context.volumes.setPod(this.pod);
  }

  async #perform(op: "startPod" | "stopPod" | "releaseVolumes" | "removePodDir", signal: AbortSignal): Promise<void> {
    const { host, config, engine } = this.#context;
    if (op === "releaseVolumes") this.#release();
    else if (op === "removePodDir") {
      await removePodDirectory(host, this.uid);
      if (engine) await removePodLogs(host, config.podLogsDir, this.uid, this.identity);
      await engine?.cgroups.remove(this.uid, cgroupDriverOf(this.#context));
      await host.removeTree(host.layout.own("pods", this.uid));
      this.#neighbours.onOperation(this, op);
      [this.#hasDirectory, this.#prepared] = [false, false];
      // A pod that is still listed has its final status to tell.
      if (!this.listed || this.wanted) this.#record = undefined;
    } else if (op === "stopPod") await this.#stop(signal);
    else if (this.pod) await this.#start(this.pod, signal);
  }

  #release(): void {
    this.#context.volumes.releasePod(this.uid);
    this.#context.engine?.devices.release(this.uid);
  }

  async #start(pod: Pod, signal: AbortSignal): Promise<void> {
    const { host, volumes, objects, machine, boot, services } = this.#context;
    if (!this.containers) {
      const preview = new Map<string, ContainerMount[]>();
      for (const container of allContainers(pod)) {
        const needsVariables = container.volumeMounts?.some((mount) => mount.subPathExpr);
        const environment = needsVariables
          ? environmentOf(pod, container, { objects, node: machine, podAddresses: [], services: services(pod) })
          : new Map();
        preview.set(
          container.name,
          await prepareMounts(host, container, { pod, volumes: volumes.mountedVolumes(this.uid), environment }),
        );
      }
      this.preview = preview;
      return;
    }
    if (this.#record?.sandboxBoot !== boot) await this.#save({ sandboxBoot: boot });
    if (!(await this.containers.act(pod, this.startTime ?? 0, signal))) this.#needsProof = true;
    if (!this.#startTold) this.#neighbours.onOperation(this, "startPod");
    this.#startTold = true;
  }

  async #stop(signal: AbortSignal): Promise<void> {
    if (!this.containers) return;
    const { metadata, spec } = this.pod ?? {};
    const leaving = !this.#facts().wanted;
    if (leaving) this.#killedAt ??= Date.now();
    const evicted = this.ending?.reason === "Evicted";
    const graceSeconds = evicted ? 0 : (metadata?.deletionGracePeriodSeconds ?? spec?.terminationGracePeriodSeconds);
    const reason = leaving ? "the pod is being removed" : "the pod has ended";
    this.#stopping = true;
    try {
      const since = this.#killedAt ?? Date.now();
      await this.containers.stop(this.pod, { reason, graceSeconds, since, leaving }, signal);
    } finally {
      this.#stopping = false;
    }
    this.#endIfDeleted();
    this.#needsProof = true;
    // The runtime has just said that nothing runs. Unless that is in doubt, the volumes need not wait for it to tidy up.
    const next = nextPodStep({ ...this.#facts(), inRuntime: hasDoubtfulStart(this.containers.state) });
    const early = !this.wanted && next.op === "releaseVolumes";
    if (leaving && !early) await this.containers.removeAll();
    this.#neighbours.onOperation(this, "stopPod");
    if (!early) return;
    this.#release();
    await this.containers.removeAll();
  }
}
