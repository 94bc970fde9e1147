import { statSync } from "node:fs";
import { setImmediate as breathe, setTimeout as delay } from "node:timers/promises";
import { cannotRead } from "../../../lib/yaml/file.ts";
import type { Coverage, Publish, Source, Unit } from "../source.ts";
import { each, inTurns, type Work } from "../turns.ts";
import { listDirectory, readFile, readFound } from "./files.ts";
import { identityOf, LastGood } from "./last-good.ts";
import type { ManifestMemory } from "./memory.ts";
import { isBeingWritten, signatureOf } from "./noticing/file-state.ts";
import { areAllIn, takesAway } from "./noticing/losses.ts";
import { DirectoryWatcher } from "./noticing/watcher.ts";
import { type Reading, unchanged, unreadable } from "./read.ts";

/** A change that takes an object away must last this long. Editors move a file aside before they write the new one. */
const SETTLE_MS = 300;
/** How long a file that is open for writing is given to be finished. */
const WRITER_PATIENCE_MS = 10_000;
/** inotify tells nothing about a directory that appears or is swapped, or about where a symlink leads. */
const POLL_MS = 1000;
/** After reading files for this long, the rest of the agent gets a turn. */
const SLICE_MS = 50;

/** A change that has been seen and not yet believed. */
interface Unsettled {
  signature: string | undefined;
  since: number;
  lookAt: number;
  /** What the file says, if it has been read with this signature. */
  reading?: Reading;
}

type Readings = Map<string, Reading | undefined>;

/** A manifest file, or a directory of them. */
export class DirectorySource implements Source {
  readonly name: string;
  readonly #memory: ManifestMemory;
  readonly #watcher: DirectoryWatcher;
  readonly #lastGood: LastGood;
  /** The signature of each file as it was last taken. */
  readonly #taken = new Map<string, string>();
  readonly #unsettled = new Map<string, Unsettled>();
  readonly #links = new Set<string>();
  #publish: Publish | undefined;
  #delivery: Promise<void> | undefined;
  /** The coverage or the trouble that was last published. */
  #condition: string | undefined;
  #stopped = false;
  /** One look at a time, since a large file is read aside. `outdated` is a look during which another was asked for. */
  #looking: "no" | "yes" | "outdated" = "no";
  #timer: NodeJS.Timeout | undefined;

  constructor(path: string, memory: ManifestMemory, rescanMs: number) {
    this.name = path;
    this.#memory = memory;
    this.#watcher = new DirectoryWatcher(rescanMs, () => this.#look());
    this.#lastGood = new LastGood(memory.recall(path));
  }

  async start(publish: Publish): Promise<void> {
    // What was in force when the agent last ran stays so, unless its file says otherwise and that has settled.
    const readings: Readings = new Map(
      this.#lastGood.files.map((file) => [file, unchanged(this.#lastGood.entriesOf(file))]),
    );
    let trouble = await this.#collect(readings);
    const deadline = Date.now() + 3 * SETTLE_MS;
    while (this.#unsettled.size > 0 && Date.now() < deadline) {
      await delay(this.#nextLookMs());
      trouble = await this.#collect(readings);
    }
    if (this.#stopped) return this.#watcher.close();
    this.#publish = publish;
    this.#looking = "yes";
    await this.#endLook(readings, trouble);
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    this.#publish = undefined;
    clearTimeout(this.#timer);
    await this.#watcher.close();
    await this.#delivery;
  }

  async #look(): Promise<void> {
    if (!this.#publish) return;
    if (this.#looking !== "no") {
      this.#looking = "outdated";
      return;
    }
    this.#looking = "yes";
    const readings: Readings = new Map();
    const trouble = await this.#collect(readings);
    await this.#endLook(readings, trouble);
  }

  async #endLook(readings: Readings, trouble: Reading | undefined): Promise<void> {
    if (this.#stopped) return;
    this.#delivery = this.#deliver(readings, trouble);
    await this.#delivery;
    clearTimeout(this.#timer);
    if (!this.#stopped) this.#timer = setTimeout(() => void this.#look(), this.#nextLookMs());
    this.#looking = "no";
  }

  #nextLookMs(): number {
    if (this.#looking === "outdated" || this.#watcher.hasNews) return 0;
    const waits = [...this.#unsettled.values()].map(({ lookAt }) => lookAt - Date.now());
    return Math.max(Math.min(POLL_MS, ...waits), 1);
  }

  /** Adds the files that have changed to `readings`. Returns what is wrong with the source as a whole, if anything. */
  async #collect(readings: Readings): Promise<Reading | undefined> {
    try {
      let sliceEnd = performance.now() + SLICE_MS;
      for (const file of this.#candidates()) {
        await this.#examine(file, readings);
        if (performance.now() < sliceEnd) continue;
        await breathe();
        sliceEnd = performance.now() + SLICE_MS;
      }
    } catch (error) {
      // A directory that has gone is unread, not empty.
      this.#unsettled.clear();
      this.#watcher.noteFailed();
      return unreadable(this.name, cannotRead(error));
    }
    await inTurns(this.#takeRenamed(readings));
    return undefined;
  }

  /** A file that was renamed takes nothing away, so there is nothing to wait for. */
  *#takeRenamed(readings: Readings): Work {
    const gone = [...this.#unsettled].filter(([, { signature }]) => signature === undefined);
    if (gone.length === 0) return;
    const arrived = new Set<string>();
    for (const [file, reading] of readings)
      if (!this.#lastGood.has(file)) yield* each(reading?.entries ?? [], (entry) => arrived.add(identityOf(entry)));
    for (const [file] of gone)
      if (yield* areAllIn(this.#lastGood.entriesOf(file), arrived)) this.#take(file, undefined, undefined, readings);
  }

  /** The files that may have changed. Throws if the source as a whole cannot be read. */
  #candidates(): Set<string> {
    const isFile =
      statSync(this.name, { throwIfNoEntry: false })?.isDirectory() === false || this.#lastGood.has(this.name);
    this.#watcher.follow(isFile ? { file: this.name } : { directory: this.name });
    const files = new Set([...this.#watcher.takeDirty(), ...this.#links, ...this.#unsettled.keys()]);
    if (!this.#watcher.isScanDue) return isFile ? new Set([this.name]) : files;
    const listed = isFile ? [this.name] : listDirectory(this.name);
    this.#watcher.noteScanned();
    return new Set([...listed, ...files, ...this.#lastGood.files]);
  }

  async #examine(file: string, readings: Readings): Promise<void> {
    const { signature, isLink } = signatureOf(file) ?? {};
    if (isLink) this.#links.add(file);
    else this.#links.delete(file);
    const known = this.#taken.has(file) || !this.#lastGood.has(file);
    if (known && signature === this.#taken.get(file)) {
      this.#unsettled.delete(file);
      return;
    }

    const now = Date.now();
    const seen = this.#unsettled.get(file);
    const same = seen !== undefined && seen.signature === signature;
    if (same && now < seen.lookAt) return;
    const since = same ? seen.since : now;
    const wait = (lookAt: number, reading?: Reading): void => {
      this.#unsettled.set(file, { signature, since, lookAt, reading });
    };
    if (signature !== undefined && now - since < WRITER_PATIENCE_MS && isBeingWritten(file)) {
      wait(now + Math.min(now - since + 2, SETTLE_MS));
      return;
    }

    const before = this.#lastGood.entriesOf(file);
    let reading = same ? seen.reading : undefined;
    if (signature !== undefined)
      reading ??= await (file === this.name
        ? readFile(file)
        : readFound(file, file, { wasManifest: before.length > 0 }));
    if (now - since < SETTLE_MS && (await inTurns(takesAway(before, reading)))) wait(since + SETTLE_MS, reading);
    else this.#take(file, signature, reading, readings);
  }

  #take(file: string, signature: string | undefined, reading: Reading | undefined, readings: Readings): void {
    this.#unsettled.delete(file);
    if (signature === undefined) this.#taken.delete(file);
    else this.#taken.set(file, signature);
    readings.set(file, reading);
  }

  #coverage(): Coverage {
    return this.#lastGood.allGood && this.#unsettled.size === 0 ? "complete" : "partial";
  }

  async #deliver(readings: Readings, trouble: Reading | undefined): Promise<void> {
    const changed: Map<string, Unit | undefined> =
      readings.size > 0 ? await inTurns(this.#lastGood.updating(readings)) : new Map();
    if (changed.size > 0) this.#memory.remember(this.name, changed);
    const units = new Map(changed);
    const coverage = trouble ? "unread" : this.#coverage();
    const condition = trouble?.problems[0]?.message ?? coverage;
    if (condition !== this.#condition) units.set(`${this.name}/`, trouble);
    this.#condition = condition;
    if (units.size > 0) await this.#publish?.({ units, coverage });
  }
}
