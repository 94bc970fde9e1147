import { isDeepStrictEqual } from "node:util";
import { Topics } from "../../lib/async/signals.ts";
import { VolumeError } from "../../lib/errors.ts";
import type { Kind, ObjectOfKind, Pod } from "../../lib/kubernetes/objects.ts";
import type { Problem } from "../../lib/problem.ts";
import { Candidates, keysOf, uidKey } from "./candidates.ts";
import { duplicateProblem } from "./clash.ts";
import { keyOf, type LiveObjects, type ObjectRef } from "./objects.ts";
import type { Coverage, Entry, Origin, StoredKind, StoredOfKind, Unit, Update } from "./source.ts";
import { atOnce, each, inTurns, type Work } from "./turns.ts";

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

/** What an update does to one key. */
interface Succession {
  key: string;
  old?: Entry;
  next?: Entry;
  /** The key is a name, and not a UID. */
  isName: boolean;
}

/** An update that has been worked out, and is not yet in force. */
interface Prepared {
  successions: Succession[];
  rivals: Map<Entry, Entry | undefined>;
  changedKeys: string[];
  changedEntries: Set<Entry>;
}

/** The objects of all sources, with duplicates settled. */
export class ObjectStore implements LiveObjects {
  readonly #units = new Map<string, Unit>();
  /** It runs ahead of the rest while an update is prepared. */
  readonly #candidates = new Candidates();
  readonly #inForce = new Map<string, Entry>();
  /** For each entry that is out of force, the one that keeps it so. */
  readonly #rivals = new Map<Entry, Entry>();
  readonly #coverage = new Map<string, Coverage>();
  readonly #hidingStorage = new Set<string>();
  readonly #byKind = new Map<StoredKind, Map<string, Entry>>();
  readonly #topics = new Topics();
  readonly #listeners: ((change: StoreChange) => void)[] = [];
  #applying: Work | undefined;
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
    // Updates come into force in the order in which they came.
    if (this.#applying) atOnce(this.#applying);
    atOnce(this.#application(source, update));
  }

  /** As `apply`, but the agent goes on answering meanwhile. All of the update still comes into force at one moment. */
  async applyInTurns(source: string, update: Update): Promise<void> {
    while (this.#applying) await inTurns(this.#applying);
    this.#applying = this.#application(source, update);
    await inTurns(this.#applying);
  }

  *#application(source: string, update: Update): Work {
    let prepared: Prepared;
    try {
      prepared = yield* this.#prepare(update);
    } finally {
      this.#applying = undefined;
    }
    this.#commit(source, update, prepared);
  }

  /** Changes nothing that a reader of the store can see. */
  *#prepare(update: Update): Work<Prepared> {
    const touched = new Set<string>();
    const touch = (entry: Entry): void => {
      for (const key of keysOf(entry)) touched.add(key);
    };
    const prepared: Prepared = { successions: [], rivals: new Map(), changedKeys: [], changedEntries: new Set() };
    for (const [id, unit] of update.units) {
      yield* each(this.#units.get(id)?.entries ?? [], (entry) => {
        this.#candidates.remove(entry);
        touch(entry);
        if (this.#rivals.has(entry)) prepared.rivals.set(entry, undefined);
      });
      yield* each(unit?.entries ?? [], (entry) => {
        this.#candidates.add(entry);
        touch(entry);
      });
    }
    yield* each(touched, (key) => {
      for (const entry of this.#candidates.of(key)) {
        // A pod that wins or loses one of its keys wins or loses the other with it.
        touch(entry);
        const rival = this.#candidates.rivalOf(entry);
        if (rival || this.#rivals.has(entry)) prepared.rivals.set(entry, rival);
      }
      const old = this.#inForce.get(key);
      const next = this.#candidates.winnerOf(key);
      prepared.successions.push({ key, old, next, isName: !key.startsWith(uidKey("")) });
      if (isDeepStrictEqual(old?.object, next?.object)) return;
      prepared.changedKeys.push(key);
      if (old) prepared.changedEntries.add(old);
      if (next) prepared.changedEntries.add(next);
    });
    return prepared;
  }

  #commit(source: string, update: Update, { successions, rivals, changedKeys, changedEntries }: Prepared): void {
    for (const [id, unit] of update.units) {
      if (unit?.mayHideStorage) this.#hidingStorage.add(id);
      else this.#hidingStorage.delete(id);
      if (unit) this.#units.set(id, unit);
      else this.#units.delete(id);
    }
    if (update.coverage !== "unread") this.#coverage.set(source, update.coverage);
    for (const [entry, rival] of rivals) {
      if (rival) this.#rivals.set(entry, rival);
      else this.#rivals.delete(entry);
    }
    for (const { key, old, next, isName } of successions) {
      if (next) this.#inForce.set(key, next);
      else this.#inForce.delete(key);
      if (!isName) continue;
      if (old) this.#byKind.get(old.kind)?.delete(key);
      if (next) this.#byKind.set(next.kind, (this.#byKind.get(next.kind) ?? new Map()).set(key, next));
    }
    const change = { entries: [...changedEntries], units: [...update.units.keys()] };
    for (const listener of this.#listeners) listener(change);
    // All the keys of a few large files are more arguments than a call can take.
    this.#topics.publish(...changedKeys.filter((key) => this.#topics.has(key)));
  }

  /** Listeners are called in the order in which they came, unless `first`, and before those of `watch`. */
  onChange(listener: (change: StoreChange) => void, { first = false } = {}): void {
    if (first) this.#listeners.unshift(listener);
    else this.#listeners.push(listener);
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
      if (this.#rivals.size === 0) return problems;
      return [...problems, ...entries.flatMap((entry) => duplicateProblem(entry, this.#rivals.get(entry)) ?? [])];
    });
  }

  notes(units: Iterable<string> = this.#units.keys()): Problem[] {
    return [...units].flatMap((id) => this.#units.get(id)?.notes ?? []);
  }
}
