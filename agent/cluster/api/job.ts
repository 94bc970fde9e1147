import type { Api } from "./api.ts";

/**
 * Work that brings something in the cluster up to date. It never runs twice at once, it is tried until it succeeds,
 * and all that asks for it meanwhile is served by one more run: that is the only batching, and it needs no timer.
 */
export class Job {
  readonly #api: Api;
  readonly #what: string;
  readonly #work: () => Promise<unknown>;
  #running: Promise<void> | undefined;
  #asked = false;

  constructor(api: Api, what: string, work: () => Promise<unknown>) {
    this.#api = api;
    this.#what = what;
    this.#work = work;
  }

  ask = (): void => {
    this.run();
  };

  /** Resolves when the work has been done, or the agent stops. */
  run(): Promise<void> {
    this.#asked = true;
    this.#running ??= Promise.resolve().then(async () => {
      while (this.#asked && !this.#api.signal.aborted) {
        await this.#api.insist(this.#what, () => {
          this.#asked = false;
          return this.#work();
        });
      }
      this.#running = undefined;
    });
    return this.#running;
  }
}
