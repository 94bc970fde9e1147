import type { Core } from "./core.ts";
import { type Operation, placeOf } from "./planner.ts";

/** A start waits this long for an operation on its pod's volumes to end. */
const PATIENCE_MS = 5000;

/** Lets a pod's worker keep operations off its volumes for a moment. */
export class Holds {
  readonly #core: Core;
  readonly #paused = new Set<string>();
  /** How many containers of each pod are being started on a subPath. */
  readonly #still = new Map<string, number>();

  constructor(core: Core) {
    this.#core = core;
  }

  isHeld(operation: Operation): boolean {
    const uid = placeOf(operation)?.podUid;
    if (uid === undefined) return false;
    return this.#paused.has(uid) || (operation.op === "refresh" && this.#still.has(uid));
  }

  /** While a pod is paused its volumes count as wanted, and none is set up. Its directory is being made. */
  pause(uid: string): void {
    this.#paused.add(uid);
  }

  resume(uid: string): void {
    const { desired, reconciler } = this.#core;
    this.#paused.delete(uid);
    reconciler.wake((desired.pod(uid)?.mounts ?? []).map((mount) => mount.volume));
  }

  /** Runs `start` while no file of the pod is refreshed: a refresh deletes the file that a new subPath bind shows. */
  async holdingStill<T>(uid: string, start: () => Promise<T>): Promise<T> {
    const { actual, changes, reconciler } = this.#core;
    this.#still.set(uid, (this.#still.get(uid) ?? 0) + 1);
    try {
      await changes.untilPod(uid, () => !reconciler.isBusyFor(uid), AbortSignal.timeout(PATIENCE_MS));
      return await start();
    } finally {
      const holders = (this.#still.get(uid) ?? 1) - 1;
      if (holders > 0) this.#still.set(uid, holders);
      else this.#still.delete(uid);
      reconciler.wake(actual.mountsOfPod(uid).map((mount) => mount.volume));
    }
  }
}
