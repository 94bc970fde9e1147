/** Settles duplicates: of the entries that ask for one key, the oldest wins. */
import { keyOf } from "./objects.ts";
import type { Entry } from "./source.ts";

export const nameKey = ({ kind, object }: Entry): string => keyOf({ kind, ...object.metadata });
export const uidKey = (uid: string): string => `uid/${uid}`;
/** A pod must be the only one with its name, and the only one with its UID. */
export const keysOf = (entry: Entry): string[] =>
  entry.kind === "Pod" ? [nameKey(entry), uidKey(entry.object.metadata.uid)] : [nameKey(entry)];
const byPrecedence = (a: Entry, b: Entry): number =>
  Number(!!a.implied) - Number(!!b.implied) || (a.since ?? 0) - (b.since ?? 0);

export class Candidates {
  /** All entries that ask for a key, oldest first. */
  readonly #byKey = new Map<string, Entry[]>();

  add(entry: Entry): void {
    for (const key of keysOf(entry)) this.#byKey.set(key, [...this.of(key), entry].sort(byPrecedence));
  }

  remove(entry: Entry): void {
    for (const key of keysOf(entry)) {
      const others = this.of(key).filter((it) => it !== entry);
      if (others.length > 0) this.#byKey.set(key, others);
      else this.#byKey.delete(key);
    }
  }

  of(key: string): Entry[] {
    return this.#byKey.get(key) ?? [];
  }

  /** The older entry that keeps this one out of force, if any. */
  rivalOf(entry: Entry): Entry | undefined {
    return keysOf(entry)
      .map((key) => this.of(key)[0])
      .find((first) => first !== entry);
  }

  winnerOf(key: string): Entry | undefined {
    return this.of(key).find((entry) => !this.rivalOf(entry));
  }
}
