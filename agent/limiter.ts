/** Lets a number of jobs run at once. The others wait, lowest rank first, and within a rank in order of arrival. */
export class Limiter {
  readonly #waiting: { rank: number; go(): void }[] = [];
  readonly #leaseMs: number | undefined;
  #free: number;

  /** With `leaseMs`, a job that takes longer goes on without its slot, so that jobs which hang hold up no others. */
  constructor(slots: number, leaseMs?: number) {
    this.#free = slots;
    this.#leaseMs = leaseMs;
  }

  /** Rejects without running `job` if `signal` aborts while it waits. */
  async run<T>(job: () => Promise<T>, signal?: AbortSignal, rank = 0): Promise<T> {
    signal?.throwIfAborted();
    if (this.#free > 0) this.#free--;
    else await this.#turn(rank, signal);
    let held = true;
    const release = (): void => {
      if (!held) return;
      held = false;
      const next = this.#waiting.shift();
      if (next) next.go();
      else this.#free++;
    };
    const lease = this.#leaseMs === undefined ? undefined : setTimeout(release, this.#leaseMs);
    try {
      return await job();
    } finally {
      clearTimeout(lease);
      release();
    }
  }

  #turn(rank: number, signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        this.#waiting.splice(this.#waiting.indexOf(waiter), 1);
        reject(signal?.reason);
      };
      const waiter = {
        rank,
        go: () => {
          signal?.removeEventListener("abort", leave);
          resolve();
        },
      };
      this.#waiting.splice(this.#waiting.findLastIndex((it) => it.rank <= rank) + 1, 0, waiter);
      signal?.addEventListener("abort", leave, { once: true });
    });
  }
}
