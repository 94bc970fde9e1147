import { type Backoff, type Clock, pauseAfter, withDeadline } from "../../lib/async/clock.ts";
import { stopper } from "../../lib/async/signals.ts";
import { messageOf, reasonOf } from "../../lib/errors.ts";
import { Groups } from "../../lib/groups.ts";
import { CsiError } from "../../plugins/csi/driver.ts";
import { conflicts, type Operation, planVolume, scopeOf, type World } from "./planner.ts";

/** The kubelet's figures for volume operations. */
export const BACKOFF: Backoff = { firstMs: 500, longestMs: 122_000 };
export const OPERATION_DEADLINE_MS = 120_000;

/** The latest run of one operation. */
export interface Attempt {
  operation: Operation;
  startedAt: number;
  /** Unset while it runs. */
  finishedAt?: number;
  /** The last failure. It stays while the operation is tried again. */
  failure?: {
    reason: string;
    message: string;
    /** The gRPC code, if a CSI driver answered with one. */
    status?: string;
    since: number;
    count: number;
    retryAt: number;
  };
}

export interface ReconcilerParts {
  world(): World;
  execute(operation: Operation, signal: AbortSignal): Promise<void>;
  clock: Clock;
  /** An operation may be held back for a while. */
  isHeld(operation: Operation): boolean;
  onFinish(attempt: Attempt): void;
  deadlineMs?: number;
}

const FAILURES: Record<Operation["op"], string> = {
  attach: "AttachFailed",
  mountDevice: "MountDeviceFailed",
  mount: "MountFailed",
  refresh: "RefreshFailed",
  expand: "ExpandFailed",
  unmount: "UnmountFailed",
  unmountDevice: "UnmountDeviceFailed",
  detach: "DetachFailed",
};

const attemptKey = (operation: Operation): string => `${operation.op} ${scopeOf(operation)}`;

/** The pod that an operation is for, or "" if it is for the whole volume. */
export const podOf = (operation: Operation): string => scopeOf(operation).split("/", 1)[0] ?? "";

function failureOf({ operation, failure }: Attempt, error: unknown, now: number): Attempt["failure"] {
  const count = (failure?.count ?? 0) + 1;
  return {
    reason: reasonOf(error, FAILURES[operation.op]),
    message: messageOf(error),
    status: error instanceof CsiError ? error.status : undefined,
    since: failure?.since ?? now,
    count,
    retryAt: now + pauseAfter(count, BACKOFF),
  };
}

/** Starts the operations that the planner asks for, as soon as a change makes them possible. */
export class Reconciler {
  readonly #parts: ReconcilerParts;
  readonly #attempts = new Groups<Attempt>();
  readonly #timers = new Map<string, () => void>();
  readonly #dirty = new Set<string>();
  readonly #running = new Set<Promise<void>>();
  readonly #runningByPod = new Map<string, number>();
  readonly #stop = stopper();
  readonly #listeners: ((attempt: Attempt) => void)[] = [];
  #onTurn: (() => void) | undefined;
  #started = false;

  constructor(parts: ReconcilerParts) {
    this.#parts = parts;
  }

  start(): void {
    this.#started = true;
    this.#flush();
  }

  /** Aborts what runs, which leaves it uncertain for the next start. */
  async stop(): Promise<void> {
    this.#started = false;
    this.#stop.abort(new Error("the agent is stopping"));
    for (const cancel of this.#timers.values()) cancel();
    await Promise.all(this.#running);
  }

  /** Looks at these volumes again. Changes made in one turn of the event loop are looked at together. */
  wake(volumes: Iterable<string>): void {
    if (this.#dirty.size === 0) queueMicrotask(() => this.#flush());
    for (const volume of volumes) this.#dirty.add(volume);
  }

  /** Ends the back-off of a volume, because the cause of its failure may have gone. */
  retryNow(volume: string): void {
    for (const { failure } of this.attemptsOf(volume)) if (failure) failure.retryAt = 0;
    this.wake([volume]);
  }

  /** Resolves after the reconciler's next turn. It never does if the reconciler has stopped. */
  turn(): Promise<void> {
    return new Promise((resolve) => {
      this.#onTurn = resolve;
      this.wake([]);
    });
  }

  /** Calls `listener` as each operation ends, before the pods hear of it. */
  onAttempt(listener: (attempt: Attempt) => void): void {
    this.#listeners.push(listener);
  }

  attemptsOf(volume: string): Attempt[] {
    return this.#attempts.membersOf(volume);
  }

  attemptOf(operation: Operation): Attempt | undefined {
    return this.#attempts.get(operation.volume, attemptKey(operation));
  }

  get busy(): boolean {
    return this.#running.size > 0;
  }

  /** Whether an operation is running on one of this pod's mounts. */
  isBusyFor(podUid: string): boolean {
    return this.#runningByPod.has(podUid);
  }

  #countRunning(operation: Operation, change: 1 | -1): void {
    const podUid = podOf(operation);
    const count = (this.#runningByPod.get(podUid) ?? 0) + change;
    if (count > 0) this.#runningByPod.set(podUid, count);
    else this.#runningByPod.delete(podUid);
  }

  #flush(): void {
    if (!this.#started) return;
    const volumes = [...this.#dirty];
    this.#dirty.clear();
    for (const volume of volumes) this.#reconcile(volume);
    this.#onTurn?.();
  }

  #reconcile(volume: string): void {
    const { isHeld } = this.#parts;
    const world = this.#parts.world();
    const busy = this.attemptsOf(volume).flatMap((it) => (it.finishedAt === undefined ? [scopeOf(it.operation)] : []));
    const alarms = world.actual
      .mountsOf(volume)
      .flatMap(({ refreshAt = 0 }) => (refreshAt > world.now ? [refreshAt] : []));

    const steps = planVolume(volume, world);
    for (const step of steps) {
      if (step.op === "wait" || isHeld(step) || busy.some((scope) => conflicts(scope, scopeOf(step)))) continue;
      const retryAt = this.attemptOf(step)?.failure?.retryAt ?? 0;
      if (retryAt > world.now) alarms.push(retryAt);
      else {
        busy.push(scopeOf(step));
        this.#start(step);
      }
    }

    this.#setAlarm(volume, Math.min(...alarms) - world.now);
    this.#forget(volume, world);
  }

  /** Replaces the volume's one timer. An infinite wait needs none. */
  #setAlarm(volume: string, inMs: number): void {
    this.#timers.get(volume)?.();
    this.#timers.delete(volume);
    if (!Number.isFinite(inMs)) return;
    const cancel = this.#parts.clock.after(inMs, () => this.wake([volume]));
    this.#timers.set(volume, cancel);
  }

  /** Drops the history of pods that have left the volume, and of a volume that has left the node. */
  #forget(volume: string, { desired, actual }: World): void {
    const pods = new Set([...desired.mountsOf(volume), ...actual.mountsOf(volume)].map((mount) => mount.podUid));
    for (const { operation, finishedAt } of this.attemptsOf(volume)) {
      const podUid = podOf(operation);
      const over = podUid === "" ? pods.size === 0 && !actual.device(volume) : !pods.has(podUid);
      if (over && finishedAt !== undefined) this.#attempts.delete(volume, attemptKey(operation));
    }
  }

  #start(operation: Operation): void {
    const { clock, execute, onFinish, deadlineMs = OPERATION_DEADLINE_MS } = this.#parts;
    const { volume } = operation;
    const attempt: Attempt = { operation, startedAt: clock.now(), failure: this.attemptOf(operation)?.failure };
    this.#attempts.set(volume, attemptKey(operation), attempt);

    this.#countRunning(operation, 1);
    const done = withDeadline(deadlineMs, this.#stop.signal, (signal) => execute(operation, signal), clock)
      .then(
        () => {
          attempt.failure = undefined;
        },
        (error) => {
          attempt.failure = failureOf(attempt, error, clock.now());
        },
      )
      .then(() => {
        attempt.finishedAt = clock.now();
        this.#running.delete(done);
        this.#countRunning(operation, -1);
        if (!this.#started) return;
        this.wake([volume]);
        for (const listener of this.#listeners) listener(attempt);
        onFinish(attempt);
      });
    this.#running.add(done);
  }
}
