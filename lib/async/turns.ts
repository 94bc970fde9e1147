/** Runs the jobs of one key one after another. Those of different keys run side by side. */
export class Turns {
  readonly #last = new Map<string, Promise<unknown>>();

  take<T>(key: string, job: () => Promise<T>): Promise<T> {
    const result = (this.#last.get(key) ?? Promise.resolve()).then(job);
    const end = (): void => {
      if (this.#last.get(key) === turn) this.#last.delete(key);
    };
    const turn: Promise<unknown> = result.then(end, end);
    this.#last.set(key, turn);
    return result;
  }
}
