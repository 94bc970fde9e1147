import { fullName } from "../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../lib/problem.ts";
import { nameKey } from "../candidates.ts";
import type { Entry, Unit } from "../source.ts";
import { atOnce, each, type Work } from "../turns.ts";
import { immutablePart } from "./pod-uid.ts";
import type { Reading } from "./read.ts";

interface FileState {
  /** The entries in force. */
  entries: Entry[];
  /** The latest reading. Unset for a file that has gone. */
  reading?: Reading;
  /** Entries that the file no longer has, and that are kept because they may have moved to a file with a typo. */
  held: Entry[];
}

/** When each object first appeared. */
type Ages = Map<string, number | undefined>;

export const identityOf = (entry: Entry): string => `${nameKey(entry)} ${entry.object.metadata.uid}`;

const isBroken = (reading: Reading | undefined): boolean => (reading?.problems.length ?? 0) > 0;

/** A file is split into words once, however many objects are looked for in it. */
const WORDS = new WeakMap<Reading, Set<string>>();

/** Whether a broken file may hold an object. A file whose text is unknown may hold anything. */
function mayHold(reading: Reading, { object: { metadata }, implied }: Entry): boolean {
  const { text } = reading;
  if (text === undefined || implied) return text?.trim() !== "";
  const words = WORDS.get(reading) ?? new Set(text.split(/[^-\w.]+/));
  WORDS.set(reading, words);
  return words.has(metadata.ownerReferences?.[0]?.name ?? metadata.name);
}

/** Kubernetes refuses to change most of a pod. One that keeps its UID would end up with the volumes of two specs. */
function illegalUpdates(before: Entry[], after: Entry[]): Problem[] {
  const specs = new Map(before.flatMap((it) => (it.kind === "Pod" ? [[it.object.metadata.uid, it.object.spec]] : [])));
  return after.flatMap(({ kind, object, origin: { file, line } }) => {
    const spec = kind === "Pod" && specs.get(object.metadata.uid);
    if (!spec || immutablePart(spec) === immutablePart(object.spec)) return [];
    const message =
      "spec has changed in more than its images, but metadata.uid has not. To replace the pod, change or remove metadata.uid";
    return [{ reason: "ImmutableField", message, pod: fullName(object), file, line, field: "spec" }];
  });
}

/** Decides which version of each file is in force: the latest good one. This does no I/O. */
export class LastGood {
  readonly #files = new Map<string, FileState>();
  readonly #broken = new Map<string, Reading>();
  readonly #holding = new Set<string>();
  #lastSince = 0;

  /** `remembered` is what was in force when the agent last ran. */
  constructor(remembered: Map<string, Entry[]>) {
    for (const [file, entries] of remembered) this.#files.set(file, { entries, held: [] });
  }

  get files(): string[] {
    return [...this.#files.keys()];
  }

  has(file: string): boolean {
    return this.#files.has(file);
  }

  entriesOf(file: string): Entry[] {
    return this.#files.get(file)?.entries ?? [];
  }

  get allGood(): boolean {
    return this.#broken.size === 0;
  }

  /** Takes new readings, where `undefined` is a file that has gone. Returns the units that this changes. */
  update(readings: Map<string, Reading | undefined>): Map<string, Unit | undefined> {
    return atOnce(this.updating(readings));
  }

  /** `update`, as work that may be interrupted. Nothing else may be asked of this object until it has ended. */
  *updating(readings: Map<string, Reading | undefined>): Work<Map<string, Unit | undefined>> {
    // An object keeps its age when its file is renamed, and a copy that is pasted above it does not take that over.
    const ages: Ages = new Map();
    for (const [file, read] of readings)
      if (!read) yield* each(this.entriesOf(file), (entry) => ages.set(identityOf(entry), entry.since));
    for (const [file, read] of readings) {
      const before = this.entriesOf(file);
      const illegal = illegalUpdates(before, read?.entries ?? []);
      const reading = read && illegal.length > 0 ? { ...read, problems: illegal, text: "" } : read;
      this.#broken.delete(file);
      if (reading && isBroken(reading)) {
        this.#broken.set(file, reading);
        this.#files.set(file, { entries: before, reading, held: [] });
      } else this.#files.set(file, yield* this.#succeed(before, reading, ages));
    }
    const units = new Map<string, Unit | undefined>();
    for (const file of new Set([...readings.keys(), ...this.#holding])) units.set(file, yield* this.#settle(file));
    return units;
  }

  /** The state of a file that had `before`, and is now good or gone. */
  *#succeed(before: Entry[], reading: Reading | undefined, ages: Ages): Work<FileState> {
    const staying = new Set<string>();
    yield* each(reading?.entries ?? [], (entry) => staying.add(identityOf(entry)));
    const own: Ages = new Map();
    yield* each(before, (entry) =>
      own.set(staying.has(identityOf(entry)) ? identityOf(entry) : nameKey(entry), entry.since),
    );
    const entries: Entry[] = [];
    const keys = new Set<string>();
    yield* each(reading?.entries ?? [], (entry) => {
      const identity = identityOf(entry);
      const key = nameKey(entry);
      entries.push({ ...entry, since: own.get(identity) ?? own.get(key) ?? ages.get(identity) ?? this.#now() });
      keys.add(key);
    });
    const held: Entry[] = [];
    yield* each(before, (entry) => {
      if (!keys.has(nameKey(entry))) held.push(entry);
    });
    return { entries: [...entries, ...held], reading, held };
  }

  #now(): number {
    this.#lastSince = Math.max(Date.now(), this.#lastSince + 0.001);
    return this.#lastSince;
  }

  /** Lets go of the held entries that no broken file can be hiding, and gives the file's unit. */
  *#settle(file: string): Work<Unit | undefined> {
    const state = this.#files.get(file) ?? { entries: [], held: [] };
    const notes = [...(state.reading?.notes ?? [])];
    const dropped = new Set(state.held);
    for (const entry of state.held) {
      yield;
      const [suspect] = [...this.#broken].find(([, reading]) => mayHold(reading, entry)) ?? [];
      if (suspect === undefined) continue;
      dropped.delete(entry);
      const message = `${entry.kind} ${fullName(entry.object)} has left this file, but stays until ${suspect} can be read, in case it moved there`;
      notes.push({ reason: "Held", message, file });
    }
    state.entries = state.entries.filter((entry) => !dropped.has(entry));
    state.held = state.held.filter((entry) => !dropped.has(entry));
    if (state.held.length > 0) this.#holding.add(file);
    else this.#holding.delete(file);

    if (!state.reading && state.entries.length === 0) {
      this.#files.delete(file);
      return undefined;
    }
    const problems = state.reading?.problems ?? [];
    if (problems.length > 0 && state.entries.length > 0) {
      notes.push({
        reason: "LastGoodVersion",
        message: "its last good version stays in force",
        file: problems[0]?.file,
      });
    }
    const mayHideStorage =
      problems.length > 0 &&
      state.entries.length === 0 &&
      /PersistentVolume\b|StorageClass\b/.test(state.reading?.text ?? "");
    return { entries: state.entries, problems, notes, mayHideStorage };
  }
}
