import { isDeepStrictEqual } from "node:util";
import { VolumeError } from "../../plugins/errors.ts";
import { fullName, type Kind, type ObjectOfKind, type Pod } from "../../plugins/objects.ts";
import type { Problem } from "../problem.ts";
import { Topics } from "../signals.ts";
import { describeClash } from "./clash.ts";
import { keyOf, type LiveObjects, type ObjectRef } from "./objects.ts";
import type { Coverage, Entry, Origin, StoredKind, StoredOfKind, Unit, Update } from "./source.ts";

export const nameKey = ({ kind, object }: Entry): string => keyOf({ kind, ...object.metadata });
const uidKey = (uid: string): string => `uid/${uid}`;
/** A pod must be the only one with its name, and the only one with its UID. */
const keysOf = (entry: Entry): string[] =>
  entry.kind === "Pod" ? [nameKey(entry), uidKey(entry.object.metadata.uid)] : [nameKey(entry)];
const byPrecedence = (a: Entry, b: Entry): number =>
  Number(!!a.implied) - Number(!!b.implied) || (a.since ?? 0) - (b.since ?? 0);
const where = ({ file, line }: Origin): string => (file ? `${file}:${line}` : "the cluster");

function leastOf(all: Coverage[]): Coverage {
  if (all.includes("unread")) return "unread";
  return all.includes("partial") ? "partial" : "complete";
}

export interface PodName {
  name: string;
  namespace: string;
  uid?: string;
}

export interface StoreChange {
  /** The entries that came into force or left it. */
  entries: Entry[];
  units: string[];
}

/** The objects of all sources, with duplicates settled. */
export class ObjectStore implements LiveObjects {
  readonly #units = new Map<string, Unit>();
  /** All entries that ask for a key, oldest first. */
  readonly #candidates = new Map<string, Entry[]>();
  readonly #inForce = new Map<string, Entry>();
  readonly #coverage = new Map<string, Coverage>();
  readonly #hidingStorage = new Set<string>();
  readonly #byKind = new Map<StoredKind, Map<string, Entry>>();
  readonly #topics = new Topics();
  readonly #listeners: ((change: StoreChange) => void)[] = [];
  #excused: { source: string; from(pod: PodName): boolean } | undefined;

  /** Until this source says otherwise, it counts as unread. */
  expect(source: string): void {
    this.#coverage.set(source, "unread");
  }

  /** The least that any source has reached since the start. A source that fails later keeps its last objects. */
  get coverage(): Coverage {
    return leastOf([...this.#coverage.values()]);
  }

  /** Says which pods cannot come from this source, so that nothing about them waits for it to be read. */
  excuse(source: string, from: (pod: PodName) => boolean): void {
    this.#excused = { source, from };
  }

  /** The coverage of the sources that this pod may come from. */
  coverageFor(pod: PodName | undefined): Coverage {
    const others = [...this.#coverage].filter(([source]) => source !== this.#excused?.source);
    if (!pod || others.length === 0 || !this.#excused?.from(pod)) return this.coverage;
    return leastOf(others.map(([, coverage]) => coverage));
  }

  /** A file that cannot be read, and may hold a volume or a class. */
  get unreadStorage(): string | undefined {
    return [...this.#hidingStorage][0];
  }

  apply(source: string, update: Update): void {
    const touched = new Set<string>();
    for (const [id, unit] of update.units) {
      for (const entry of this.#units.get(id)?.entries ?? [])
        this.#enlist(entry, touched, (list) => list.filter((it) => it !== entry));
      if (unit?.mayHideStorage) this.#hidingStorage.add(id);
      else this.#hidingStorage.delete(id);
      if (unit) this.#units.set(id, unit);
      else this.#units.delete(id);
      for (const entry of unit?.entries ?? []) {
        this.#enlist(entry, touched, (list) => [...list, entry].sort(byPrecedence));
      }
    }
    if (update.coverage !== "unread") this.#coverage.set(source, update.coverage);

    // A pod that wins or loses one of its keys wins or loses the other with it.
    for (const key of touched)
      for (const entry of this.#candidates.get(key) ?? []) for (const other of keysOf(entry)) touched.add(other);
    const changed = new Map<string, Entry[]>();
    for (const key of touched) {
      const [old, next] = [this.#inForce.get(key), this.#winner(key)];
      if (next) this.#inForce.set(key, next);
      else this.#inForce.delete(key);
      if (old && key === nameKey(old)) this.#byKind.get(old.kind)?.delete(key);
      if (next && key === nameKey(next))
        this.#byKind.set(next.kind, (this.#byKind.get(next.kind) ?? new Map()).set(key, next));
      if (!isDeepStrictEqual(old?.object, next?.object)) changed.set(key, [old ?? [], next ?? []].flat());
    }
    const change = { entries: [...new Set([...changed.values()].flat())], units: [...update.units.keys()] };
    for (const listener of this.#listeners) listener(change);
    this.#topics.publish(...changed.keys());
  }

  #enlist(entry: Entry, touched: Set<string>, change: (list: Entry[]) => Entry[]): void {
    for (const key of keysOf(entry)) {
      const list = change(this.#candidates.get(key) ?? []);
      if (list.length > 0) this.#candidates.set(key, list);
      else this.#candidates.delete(key);
      touched.add(key);
    }
  }

  /** The older entry that keeps this one out of force, if any. */
  #rival(entry: Entry): Entry | undefined {
    return keysOf(entry)
      .map((key) => this.#candidates.get(key)?.[0])
      .find((first) => first !== entry);
  }

  #winner(key: string): Entry | undefined {
    return this.#candidates.get(key)?.find((entry) => !this.#rival(entry));
  }

  /** Listeners are called in the order in which they came, unless `first`, and before those of `watch`. */
  onChange(listener: (change: StoreChange) => void, { first = false } = {}): void {
    this.#listeners.splice(first ? 0 : this.#listeners.length, 0, listener);
  }

  watch(ref: ObjectRef, listener: () => void): () => void {
    return this.#topics.subscribe(keyOf(ref), listener);
  }

  get<K extends Kind>(kind: K, name: string, namespace?: string): ObjectOfKind[K] | undefined {
    const entry = this.#inForce.get(keyOf({ kind, name, namespace }));
    if (entry?.withheld)
      throw new VolumeError("SecretUnread", `Secret "${name}" is in ${entry.origin.file}, which cannot be read now`);
    return entry?.object as ObjectOfKind[K] | undefined;
  }

  list<K extends StoredKind>(kind: K): StoredOfKind[K][] {
    return [...(this.#byKind.get(kind)?.values() ?? [])].map((entry) => entry.object as StoredOfKind[K]);
  }

  names(kind: Kind, namespace?: string): string[] {
    return this.list(kind).flatMap(({ metadata }) => (metadata.namespace === namespace ? [metadata.name] : []));
  }

  pod(uid: string): Pod | undefined {
    const entry = this.#inForce.get(uidKey(uid));
    return entry?.kind === "Pod" ? entry.object : undefined;
  }

  /** Whether a pod that no source names is proven to be unwanted: all has been read, or another pod has its name. */
  provesAbsence(pod: PodName | undefined): boolean {
    const coverage = this.coverageFor(pod);
    return (
      coverage === "complete" || (coverage === "partial" && !!pod && this.#inForce.has(keyOf({ kind: "Pod", ...pod })))
    );
  }

  originOf(ref: ObjectRef): Origin | undefined {
    return this.#inForce.get(keyOf(ref))?.origin;
  }

  /** Adds the file and line of a pod, or of its volume, to a problem. */
  locate(uid: string, problem: Problem): Problem {
    const { file, line, volumeLines = {} } = this.#inForce.get(uidKey(uid))?.origin ?? {};
    const own =
      problem.volume !== undefined && Object.hasOwn(volumeLines, problem.volume) ? volumeLines[problem.volume] : line;
    return file === undefined ? problem : { ...problem, file, line: own };
  }

  /** The problems of some units, or of all. */
  problems(units: Iterable<string> = this.#units.keys()): Problem[] {
    return [...units].flatMap((id) => {
      const { entries = [], problems = [] } = this.#units.get(id) ?? {};
      return [...problems, ...entries.flatMap((entry) => this.#duplicate(entry) ?? [])];
    });
  }

  notes(units: Iterable<string> = this.#units.keys()): Problem[] {
    return [...units].flatMap((id) => this.#units.get(id)?.notes ?? []);
  }

  #duplicate(entry: Entry): Problem | undefined {
    const rival = this.#rival(entry);
    if (!rival) return undefined;
    const clash = describeClash(entry, rival, where(rival.origin));
    if (clash) return { reason: "DuplicateObject", message: clash, file: entry.origin.file, line: entry.origin.line };
    if (entry.implied) return undefined;
    const what =
      nameKey(rival) === nameKey(entry) ? "is also defined" : `has the same UID as ${fullName(rival.object)}`;
    const message = `${entry.kind} ${fullName(entry.object)} ${what} at ${where(rival.origin)}, and that one is in force`;
    return { reason: "DuplicateObject", message, file: entry.origin.file, line: entry.origin.line };
  }
}
