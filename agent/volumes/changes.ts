import { Topics } from "../../lib/async/signals.ts";
import type { ActualState } from "./actual-state.ts";
import type { DesiredState } from "./desired-state.ts";

const ANY = "any change";

/** Carries word of a change in the desired or the actual state to those whom it concerns, and no others. */
export class Changes {
  readonly #desired: DesiredState;
  readonly #actual: ActualState;
  readonly #topics = new Topics();
  readonly #listeners: ((volumes: string[]) => void)[] = [];

  constructor(desired: DesiredState, actual: ActualState) {
    this.#desired = desired;
    this.#actual = actual;
  }

  /** The state of these volumes has changed. Their pods hear of it, and so do `pods`. */
  announce(volumes: string[], pods: string[] = []): void {
    const topics = new Set([ANY, ...pods]);
    for (const volume of new Set(volumes)) {
      for (const { podUid } of [...this.#desired.mountsOf(volume), ...this.#actual.mountsOf(volume)])
        topics.add(podUid);
    }
    for (const listener of this.#listeners) listener(volumes);
    this.#topics.publish(...topics);
  }

  /** Calls `listener` at every change, before any pod hears of it. */
  onVolumes(listener: (volumes: string[]) => void): void {
    this.#listeners.push(listener);
  }

  /** Calls `listener` whenever something about the pod's volumes may have changed. */
  watchPod(uid: string, listener: () => void): () => void {
    return this.#topics.subscribe(uid, listener);
  }

  /** Resolves when `condition` holds, or with false when `signal` aborts. It is tested after every change. */
  until(condition: () => boolean, signal?: AbortSignal): Promise<boolean> {
    return this.#topics.until(ANY, condition, signal);
  }

  /** As `until`, for a condition on one pod's volumes. */
  untilPod(uid: string, condition: () => boolean, signal: AbortSignal): Promise<boolean> {
    return this.#topics.until(uid, condition, signal);
  }
}
