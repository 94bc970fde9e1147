/** The work that is under way for each claim, one piece at a time, and the backoff after a piece that failed. */

import { pauseAfter, withDeadline } from "../../../lib/async/clock.ts";
import { messageOf, reasonOf } from "../../../lib/errors.ts";
import type { Claim } from "../../../lib/kubernetes/objects.ts";
import { BACKOFF } from "../../volumes/reconciler.ts";
import { claimKey } from "./records.ts";

export interface Failure {
  reason: string;
  message: string;
  count: number;
  /** Set for as long as the next attempt has to wait. */
  timer?: NodeJS.Timeout;
}

export interface TaskListener {
  /** Comes before `onEnd`. */
  onSuccess(): void;
  /** A task has ended, well or badly. */
  onEnd(claim: Claim): void;
  /** The pause after a failure is over. */
  onRetry(claim: Claim): void;
}

/** All keys are those of `claimKey`. */
export class Tasks {
  readonly #deadlineMs: number;
  readonly #stopping: AbortSignal;
  readonly #listener: TaskListener;
  readonly #busy = new Map<string, Promise<unknown>>();
  readonly #failures = new Map<string, Failure>();

  constructor(deadlineMs: number, stopping: AbortSignal, listener: TaskListener) {
    this.#deadlineMs = deadlineMs;
    this.#stopping = stopping;
    this.#listener = listener;
  }

  /** Resolves with what went wrong, if anything did. `otherwise` is the reason of an error that has none. */
  run(claim: Claim, otherwise: string, work: (signal: AbortSignal) => Promise<void>): Promise<string | undefined> {
    const key = claimKey(claim);
    const done = withDeadline(this.#deadlineMs, this.#stopping, work)
      .then(() => {
        this.#failures.delete(key);
        this.#listener.onSuccess();
        return undefined;
      })
      .catch((error) => {
        this.#backOff(claim, reasonOf(error, otherwise), messageOf(error));
        return messageOf(error);
      })
      .finally(() => {
        this.#busy.delete(key);
        this.#listener.onEnd(claim);
      });
    this.#busy.set(key, done);
    return done;
  }

  #backOff(claim: Claim, reason: string, message: string): void {
    const key = claimKey(claim);
    const failure: Failure = { reason, message, count: (this.#failures.get(key)?.count ?? 0) + 1 };
    const retry = (): void => {
      failure.timer = undefined;
      this.#listener.onRetry(claim);
    };
    failure.timer = setTimeout(retry, pauseAfter(failure.count, BACKOFF)).unref();
    this.#failures.set(key, failure);
  }

  isBusy(key: string): boolean {
    return this.#busy.has(key);
  }

  get isIdle(): boolean {
    return this.#busy.size === 0;
  }

  /** Resolves when the tasks that are under way now have ended. Others may have begun by then. */
  ended(): Promise<unknown> {
    return Promise.all(this.#busy.values());
  }

  async idle(): Promise<void> {
    while (!this.isIdle) await this.ended();
  }

  /** The last failure of each claim, until a task of that claim succeeds. */
  get failures(): ReadonlyMap<string, Failure> {
    return this.#failures;
  }

  forgetFailure(key: string): void {
    this.#failures.delete(key);
  }

  isBackingOff(key: string): boolean {
    return this.#failures.get(key)?.timer !== undefined;
  }

  /** Allows the next attempt at once. It does not start that attempt. */
  clearBackoff(key: string): void {
    const failure = this.#failures.get(key);
    if (!failure) return;
    clearTimeout(failure.timer);
    failure.timer = undefined;
  }

  clearAllBackoffs(): void {
    for (const key of this.#failures.keys()) this.clearBackoff(key);
  }
}
