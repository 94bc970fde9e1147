import { pause } from "../../../lib/async/clock.ts";
import type { Events } from "../../pods/events.ts";
import type { PodWorker } from "../../pods/lifecycle/worker.ts";
import { type StatusParts, volumesOf } from "../../pods/status/report.ts";
import { timeoutEvent, type VolumeEvent, volumeEvent } from "./words.ts";

/** A pod that waits for its volumes is first looked at after this long. Most have started by then. */
const FIRST_LOOK_MS = 1000;
const LOOK_MS = 10_000;
/** The kubelet's patience with a pod's volumes. Events expire, so what lasts is also said again this often. */
const REPEAT_MS = 123_000;

interface Watched {
  since: number;
  /** When each event that still holds was last sent, and after how many attempts. */
  told: Map<string, { at: number; attempts?: number }>;
}

const waitsForVolumes = ({ wanted, step }: PodWorker): boolean =>
  wanted && step.op === "wait" && step.for === "its volumes";

/** Sends events for what keeps a pod from its volumes, or from being rid of them, for as long as that lasts. */
export class VolumeEvents {
  readonly #parts: StatusParts;
  readonly #events: Events;
  readonly #signal: AbortSignal;
  readonly #watched = new Map<PodWorker, Watched>();

  constructor(parts: StatusParts, events: Events, signal: AbortSignal) {
    this.#parts = parts;
    this.#events = events;
    this.#signal = signal;
  }

  /** This runs at every change of every pod, and most have nothing wrong. */
  changed(worker: PodWorker): void {
    const troubled = this.#parts.volumeView.hasTrouble(worker.uid);
    if (!troubled && !waitsForVolumes(worker)) return;
    if (!this.#watched.has(worker)) this.#watch(worker);
    if (troubled) this.#tell(worker);
  }

  /** Ends when the pod has nothing more to complain of. */
  async #watch(worker: PodWorker): Promise<void> {
    this.#watched.set(worker, { since: Date.now(), told: new Map() });
    await pause(FIRST_LOOK_MS, this.#signal);
    while (!this.#signal.aborted && (waitsForVolumes(worker) || this.#parts.volumeView.hasTrouble(worker.uid))) {
      this.#tell(worker);
      await pause(LOOK_MS, this.#signal);
    }
    this.#watched.delete(worker);
  }

  #tell(worker: PodWorker): void {
    const { pod, uid } = worker;
    const watched = this.#watched.get(worker);
    if (!pod || !watched) return;
    const reports = volumesOf(uid, this.#parts);
    const events: VolumeEvent[] = reports.flatMap((report) => volumeEvent(pod, report) ?? []);
    if (events.length === 0 && waitsForVolumes(worker) && Date.now() - watched.since >= REPEAT_MS)
      events.push(timeoutEvent(reports));
    const told: Watched["told"] = new Map();
    for (const { reason, message, attempts } of events) {
      const last = watched.told.get(message);
      const stands = last && last.attempts === attempts && Date.now() - last.at < REPEAT_MS;
      told.set(message, stands ? last : { at: Date.now(), attempts });
      if (!stands) this.#events(pod)("Warning", reason, message);
    }
    watched.told = told;
  }
}
