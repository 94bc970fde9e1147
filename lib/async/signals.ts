import { setMaxListeners } from "node:events";
import { after } from "./clock.ts";

/** Listeners by key, so that a change reaches only those that it concerns. */
export class Topics {
  readonly #listeners = new Map<string, Set<() => void>>();

  /** Returns a function that ends the subscription. */
  subscribe(key: string, listener: () => void): () => void {
    const listeners = this.#listeners.get(key) ?? new Set();
    this.#listeners.set(key, listeners.add(listener));
    return () => {
      if (listeners.delete(listener) && listeners.size === 0) this.#listeners.delete(key);
    };
  }

  has(key: string): boolean {
    return this.#listeners.has(key);
  }

  keys(): string[] {
    return [...this.#listeners.keys()];
  }

  /** Calls each listener once, however many of the keys it listens to. */
  publish(...keys: string[]): void {
    for (const listener of new Set(keys.flatMap((key) => [...(this.#listeners.get(key) ?? [])]))) listener();
  }

  /** Resolves with true once `condition` holds, looking at each change of `key`; with false if `signal` aborts first. */
  until(key: string, condition: () => boolean, signal?: AbortSignal): Promise<boolean> {
    return new Promise((resolve) => {
      const look = (): void => {
        const holds = condition();
        if (!holds && !signal?.aborted) return;
        unsubscribe();
        signal?.removeEventListener("abort", look);
        resolve(holds);
      };
      const unsubscribe = this.subscribe(key, look);
      signal?.addEventListener("abort", look);
      look();
    });
  }
}

/** Wakes a loop that sleeps. A ring while it is awake is not lost: its next sleep ends at once. */
export class Bell {
  #rung = false;
  #wake: (() => void) | undefined;

  ring = (): void => {
    this.#rung = true;
    this.#wake?.();
  };

  /** Until the next ring, or for at most `ms`. */
  async sleep(ms = Number.POSITIVE_INFINITY): Promise<void> {
    if (!this.#rung) {
      const cancel = Number.isFinite(ms) ? after(ms, this.ring) : undefined;
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
      cancel?.();
    }
    this.#rung = false;
    this.#wake = undefined;
  }
}

/** An AbortController that any number of operations may listen to. */
export function stopper(): AbortController {
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  return controller;
}
