import type { Log } from "../../lib/log.ts";

/** Something that did not go as asked, and does not hold the pod up. */
export interface Note {
  reason: string;
  message: string;
}

/** Keeps what plugins say of the volumes that they are mounting, until the volume manager collects it. */
export class Notes {
  readonly #log: Log;
  readonly #byPath = new Map<string, Note[]>();

  constructor(log: Log) {
    this.#log = log;
  }

  /** It replaces an earlier note with the same reason. */
  add(path: string, note: Note): void {
    this.#log.warn({ reason: note.reason }, note.message);
    const others = this.#byPath.get(path)?.filter(({ reason }) => reason !== note.reason) ?? [];
    this.#byPath.set(path, [...others, note]);
  }

  take(path: string): Note[] | undefined {
    const notes = this.#byPath.get(path);
    this.#byPath.delete(path);
    return notes;
  }
}
