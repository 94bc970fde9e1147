import { readFileSync } from "node:fs";
import { NOTHING, type PodState } from "../../../cri/state.ts";
import { onProcessExit } from "../../../plugins/host/libc.ts";

/** Learns of the end of containers from the kernel, at once and at no cost while they run. */
export class ExitWatcher {
  readonly #onExit: (podUid: string, id: string) => void;
  /** By pod, then by container or sandbox: how to stop watching, or `undefined` if it cannot be watched. */
  readonly #watches = new Map<string, Map<string, (() => void) | undefined>>();
  #unwatched = 0;

  constructor(onExit: (podUid: string, id: string) => void) {
    this.#onExit = onExit;
  }

  get coversAll(): boolean {
    return this.#unwatched === 0;
  }

  /** Watches what runs in this state, and nothing else of the pod. */
  follow(uid: string, { sandboxes, containers }: PodState): void {
    const running = [...sandboxes.filter((it) => it.ready), ...containers.filter((it) => it.state === "running")];
    const watches = this.#watches.get(uid) ?? new Map<string, (() => void) | undefined>();
    for (const [id, stop] of watches) {
      if (running.some((it) => it.id === id)) continue;
      if (stop) stop();
      else this.#unwatched--;
      watches.delete(id);
    }
    for (const { id, pid } of running.filter((it) => !watches.has(it.id))) {
      const stop = pid === undefined ? undefined : this.#watch(uid, id, pid);
      if (!stop) this.#unwatched++;
      watches.set(id, stop);
    }
    if (watches.size > 0) this.#watches.set(uid, watches);
    else this.#watches.delete(uid);
  }

  #watch(uid: string, id: string, pid: number): (() => void) | undefined {
    let stop: (() => void) | undefined;
    try {
      stop = onProcessExit(pid, () => this.#onExit(uid, id));
      // The number may mean another process here: in another PID namespace, or with a runtime that uses a VM.
      if (readFileSync(`/proc/${pid}/cgroup`, "utf8").includes(id)) return stop;
    } catch {
      // It has ended already, or is out of sight.
      this.#onExit(uid, id);
    }
    stop?.();
    return undefined;
  }

  close(): void {
    for (const uid of this.#watches.keys()) this.follow(uid, NOTHING);
  }
}
