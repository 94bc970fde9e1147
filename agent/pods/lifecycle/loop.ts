/** The loop that takes one pod's steps, one at a time, and backs off when they fail. */
import { type Backoff, pauseAfter } from "../../../lib/async/clock.ts";
import { Bell, stopper } from "../../../lib/async/signals.ts";

const BACKOFF: Backoff = { firstMs: 250, longestMs: 15_000 };

/** The answers of a turn that has no time to name for the next. */
export const AT_ONCE = 0;
export const WHEN_WOKEN = Number.POSITIVE_INFINITY;

export interface SyncFailure {
  reason: string;
  message: string;
  /** How many turns in a row have failed. */
  count: number;
  retryAt: number;
}

export interface Turns {
  /** Takes one step. Returns when the next is due, if nothing happens before. */
  take(signal: AbortSignal): Promise<number>;
  explain(error: unknown): Pick<SyncFailure, "reason" | "message">;
  /** Not called for a turn that was interrupted. */
  onFailure(failure: SyncFailure): void;
  /** A turn is over, however it went. */
  onTurn(): void;
}

export class SyncLoop {
  readonly #turns: Turns;
  readonly #bell = new Bell();
  #failure: SyncFailure | undefined;
  #turn = stopper();
  #closed = false;

  constructor(turns: Turns) {
    this.#turns = turns;
  }

  get failure(): SyncFailure | undefined {
    return this.#failure;
  }

  async run(): Promise<void> {
    while (!this.#closed) {
      const retryAt = this.#failure?.retryAt ?? AT_ONCE;
      const alarm = retryAt <= Date.now() ? await this.#takeTurn() : retryAt;
      if (alarm > Date.now()) await this.#bell.sleep(alarm - Date.now());
    }
  }

  /** Asks for another turn. That does not end a back-off. */
  wake(): void {
    this.#bell.ring();
  }

  endBackOff(): void {
    if (this.#failure) this.#failure.retryAt = AT_ONCE;
  }

  forgetFailure(): void {
    this.#failure = undefined;
  }

  /** Aborts the turn that is under way. */
  interrupt(): void {
    this.#turn.abort();
  }

  close(): void {
    this.#closed = true;
    this.interrupt();
    this.wake();
  }

  async #takeTurn(): Promise<number> {
    this.#turn = stopper();
    let alarm = AT_ONCE;
    try {
      alarm = await this.#turns.take(this.#turn.signal);
      this.forgetFailure();
    } catch (error) {
      if (!this.#turn.signal.aborted) this.#fail(error);
    }
    if (!this.#closed) this.#turns.onTurn();
    return alarm;
  }

  #fail(error: unknown): void {
    const { reason, message } = this.#turns.explain(error);
    const count = (this.#failure?.count ?? 0) + 1;
    this.#failure = { reason, message, count, retryAt: Date.now() + pauseAfter(count, BACKOFF) };
    this.#turns.onFailure(this.#failure);
  }
}
