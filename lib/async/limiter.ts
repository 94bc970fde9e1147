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

  /** Rejects without running `job` if `signal` aborts while it waits. After `patienceMs` it runs without a slot. */
  async run<T>(job: () => Promise<T>, signal?: AbortSignal, rank = 0, patienceMs?: number): Promise<T> {
    signal?.throwIfAborted();
    if (this.#free > 0) this.#free--;
    else if (!(await this.#turn(rank, signal, patienceMs))) return job();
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

  /** Tells whether the wait ended with a slot. */
  #turn(rank: number, signal: AbortSignal | undefined, patienceMs: number | undefined): Promise<boolean> {
    return new Promise((resolve, reject) => {
      const end = (): void => {
        clearTimeout(patience);
        signal?.removeEventListener("abort", leave);
      };
      const leave = (): void => {
        end();
        this.#waiting.splice(this.#waiting.indexOf(waiter), 1);
        if (signal?.aborted) reject(signal.reason);
        else resolve(false);
      };
      const patience = patienceMs === undefined ? undefined : setTimeout(leave, patienceMs);
      const waiter = {
        rank,
        go: () => {
          end();
          resolve(true);
        },
      };
      this.#waiting.splice(this.#waiting.findLastIndex((it) => it.rank <= rank) + 1, 0, waiter);
      signal?.addEventListener("abort", leave);
    });
  }
}
