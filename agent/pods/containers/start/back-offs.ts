/** Why the containers of one pod are held back, and until when: after a crash, or after a start that failed. */
import type { PodState } from "../../../../cri/state.ts";
import { type Backoff, pauseAfter } from "../../../../lib/async/clock.ts";
import { messageOf, reasonOf } from "../../../../lib/errors.ts";
import type { Pod } from "../../../../lib/kubernetes/objects.ts";
import { PENDING } from "../../../sources/objects.ts";
import type { Events } from "../../events.ts";
import type { Waiting } from "../../status/status.ts";
import { latestRun, type Start } from "../actions.ts";
import type { Runs } from "../runs.ts";
import { podLabel, pullBackOffMessage, tellCrashBackOff, tellFailedStart, tellPullBackOff } from "./events.ts";

/** The kubelet's, for pulls. Other failures are mostly mended by a change that ends the wait anyway. */
const PULL_BACKOFF: Backoff = { firstMs: 10_000, longestMs: 300_000 };
const START_BACKOFF: Backoff = { firstMs: 1000, longestMs: 15_000 };
/** How long a failed pull shows as ErrImagePull before it shows as ImagePullBackOff. */
const PULL_ERROR_SHOWN_MS = 3000;

interface Failure extends Waiting {
  count: number;
  at: number;
  retryAt: number;
  backOffTold?: boolean;
}

const isPullBackOff = ({ reason, at }: Failure): boolean =>
  reason === "ErrImagePull" && Date.now() >= at + PULL_ERROR_SHOWN_MS;

export class BackOffs {
  readonly #runs: Runs;
  readonly #events: Events;
  /** By the container's name. */
  readonly #failures = new Map<string, Failure>();
  #podLabel = "";

  constructor(runs: Runs, events: Events) {
    this.#runs = runs;
    this.#events = events;
  }

  isDue = (start: Start): boolean => this.#startsAt(start) <= Date.now();

  /**
   * When one of the starts next falls due, or what is shown changes. It counts from `decidedAt`, not from now:
   * a start that fell due in between has not been made, and nothing else would wake the pod for it.
   */
  alarm(starts: Start[], decidedAt: number): number {
    const due = starts.map((start) => this.#startsAt(start));
    const shown = [...this.#failures.values()].map(({ at }) => at + PULL_ERROR_SHOWN_MS);
    return Math.min(...[...due, ...shown].filter((at) => at > decidedAt));
  }

  waiting({ container: { name, image = "" }, notBefore }: Start): Waiting | undefined {
    if (notBefore > Date.now()) {
      const seconds = Math.round((notBefore - (latestRun(this.#runs.last, name)?.finishedAt ?? 0)) / 1000);
      const message = `back-off ${seconds}s restarting failed container=${name} pod=${this.#podLabel}`;
      return { reason: "CrashLoopBackOff", message };
    }
    const failure = this.#failures.get(name);
    if (!failure || failure.reason === PENDING) return undefined;
    const { reason, message } = failure;
    if (!isPullBackOff(failure)) return { reason, message };
    const cause = message.replace(`Failed to pull image "${image}": `, "");
    return { reason: "ImagePullBackOff", message: `${pullBackOffMessage(image)}: ErrImagePull: ${cause}` };
  }

  /** Tells of each back-off once. */
  tell(pod: Pod, starts: Start[], state: PodState): void {
    this.#podLabel = podLabel(pod);
    for (const { container, notBefore } of starts) {
      const tell = this.#events(pod, container.name);
      const run = latestRun(state, container.name);
      if (run && notBefore > Date.now() && !this.#runs.notesOn(run).backOffTold) {
        this.#runs.notesOn(run).backOffTold = true;
        tellCrashBackOff(tell, pod, container.name);
      }
      const failure = this.#failures.get(container.name);
      if (failure && isPullBackOff(failure) && !failure.backOffTold) {
        failure.backOffTold = true;
        tellPullBackOff(tell, container.image ?? "");
      }
    }
  }

  failed(pod: Pod, name: string, error: unknown): void {
    const reason = reasonOf(error, "CreateContainerError");
    const message = messageOf(error);
    const count = (this.#failures.get(name)?.count ?? 0) + 1;
    const pause = pauseAfter(count, reason === "ErrImagePull" ? PULL_BACKOFF : START_BACKOFF);
    this.#failures.set(name, { reason, message, count, at: Date.now(), retryAt: Date.now() + pause });
    if (reason !== PENDING) tellFailedStart(this.#events(pod, name), { reason, message });
  }

  succeeded(name: string): void {
    this.#failures.delete(name);
  }

  /** Something that starting needs has changed. A crash back-off goes on. */
  retryNow(): void {
    for (const failure of this.#failures.values()) failure.retryAt = 0;
  }

  clear(): void {
    this.#failures.clear();
  }

  #startsAt({ container, notBefore }: Start): number {
    return Math.max(notBefore, this.#failures.get(container.name)?.retryAt ?? 0);
  }
}
