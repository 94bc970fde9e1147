import { constants, lstatSync, openSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { setImmediate as breathe, setTimeout as delay } from "node:timers/promises";
import { type FSWatcher, watch } from "chokidar";
import { hasCode } from "../../../lib/errors.ts";
import { cannotRead } from "../../../lib/yaml/file.ts";
import { closing, fcntl } from "../../../plugins/host/libc.ts";
import type { Entry, Publish, Source, Unit } from "../source.ts";
import { each, inTurns, type Work } from "../turns.ts";
import { isTemporary, listDirectory, readFile, readFound } from "./files.ts";
import { identityOf, LastGood } from "./last-good.ts";
import type { ManifestMemory } from "./memory.ts";
import { type Reading, unreadable } from "./read.ts";

/** A change that takes an object away must last this long. Editors move a file aside before they write the new one. */
const SETTLE_MS = 300;
/** How long a file that is open for writing is given to be finished. */
const WRITER_PATIENCE_MS = 10_000;
/** inotify tells nothing about a directory that appears or is swapped, or about where a symlink leads. */
const POLL_MS = 1000;
/** After reading files for this long, the rest of the agent gets a turn. */
const SLICE_MS = 50;

const F_SETSIG = 10;
const F_SETLEASE = 1024;
const SIGURG = 23;

/** The kernel grants a read lease only on a file that nobody has open for writing. */
function isBeingWritten(path: string): boolean {
  try {
    closing(openSync(path, constants.O_RDONLY | constants.O_NONBLOCK), (fd) => {
      // A writer that comes during the lease raises this signal, which is harmless, in place of SIGIO.
      fcntl(path, fd, F_SETSIG, SIGURG);
      fcntl(path, fd, F_SETLEASE, 0);
    });
    return false;
  } catch (error) {
    return hasCode(error, "EAGAIN");
  }
}

/** Changes when the file does. `undefined` if there is no such name; a link that leads nowhere is still there. */
function signatureOf(path: string): { signature: string; isLink: boolean } | undefined {
  try {
    const own = lstatSync(path, { bigint: true, throwIfNoEntry: false });
    const stats = own?.isSymbolicLink() ? statSync(path, { bigint: true, throwIfNoEntry: false }) : own;
    return (
      own && {
        signature: `${stats?.dev} ${stats?.ino} ${stats?.size} ${stats?.mtimeNs} ${stats?.ctimeNs}`,
        isLink: own.isSymbolicLink(),
      }
    );
  } catch (error) {
    return { signature: String(error), isLink: true };
  }
}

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
  readonly #rescanMs: number;
  readonly #lastGood: LastGood;
  /** The signature of each file as it was last taken. */
  readonly #taken = new Map<string, string>();
  readonly #unsettled = new Map<string, Unsettled>();
  readonly #links = new Set<string>();
  readonly #dirty = new Set<string>();
  #publish: Publish | undefined;
  #delivery: Promise<void> | undefined;
  #watcher: FSWatcher | undefined;
  #watched: string | undefined;
  /** The coverage or the trouble that was last published. */
  #condition: string | undefined;
  #blind = false;
  #stopped = false;
  /** One look at a time, since a large file is read aside. `outdated` is a look during which another was asked for. */
  #looking: "no" | "yes" | "outdated" = "no";
  #scanDueAt = 0;
  #timer: NodeJS.Timeout | undefined;
  #soon: NodeJS.Immediate | undefined;

  constructor(path: string, memory: ManifestMemory, rescanMs: number) {
    this.name = path;
    this.#memory = memory;
    this.#rescanMs = rescanMs;
    this.#lastGood = new LastGood(memory.recall(path));
  }

  async start(publish: Publish): Promise<void> {
    // What was in force when the agent last ran stays so, unless its file says otherwise and that has settled.
    const readings: Readings = new Map(
      this.#lastGood.files.map((file) => [file, { entries: this.#lastGood.entriesOf(file), problems: [], notes: [] }]),
    );
    let trouble = await this.#collect(readings);
    for (const deadline = Date.now() + 3 * SETTLE_MS; this.#unsettled.size > 0 && Date.now() < deadline; ) {
      await delay(this.#nextLookMs());
      trouble = await this.#collect(readings);
    }
    if (this.#stopped) return void (await this.#closeWatcher());
    this.#publish = publish;
    this.#looking = "yes";
    await this.#endLook(readings, trouble);
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    this.#publish = undefined;
    clearTimeout(this.#timer);
    await this.#closeWatcher();
    await this.#delivery;
  }

  #closeWatcher(): Promise<void> | undefined {
    return this.#watcher
      ?.removeAllListeners()
      .on("error", () => {})
      .close();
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
    if (this.#looking === "outdated") return 0;
    if (this.#dirty.size > 0 || (this.#scanDueAt === 0 && this.#watched)) return 0;
    return Math.max(Math.min(POLL_MS, ...[...this.#unsettled.values()].map(({ lookAt }) => lookAt - Date.now())), 1);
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
      this.#dirty.clear();
      // The next poll looks again, and not a moment sooner: a directory that cannot be listed can still be watched.
      this.#scanDueAt = 1;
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
    const directory = isFile ? dirname(this.name) : this.name;
    const { dev, ino, birthtimeNs } = statSync(directory, { bigint: true });
    if (this.#watched !== `${dev} ${ino} ${birthtimeNs}`) {
      this.#watched = `${dev} ${ino} ${birthtimeNs}`;
      this.#watch(directory, isFile);
      this.#scanDueAt = 0;
    }
    const files = new Set([...this.#dirty, ...this.#links, ...this.#unsettled.keys()]);
    this.#dirty.clear();
    if (Date.now() < this.#scanDueAt) return isFile ? new Set([this.name]) : files;
    const listed = isFile ? [this.name] : listDirectory(directory);
    this.#scanDueAt = Date.now() + (this.#blind ? 1 : this.#rescanMs);
    return new Set([...listed, ...files, ...this.#lastGood.files]);
  }

  #watch(directory: string, onlyOwn: boolean): void {
    void this.#closeWatcher();
    this.#blind = false;
    const lookSoon = (): void => {
      this.#soon ??= setImmediate(() => {
        this.#soon = undefined;
        void this.#look();
      });
    };
    const rescan = (): void => {
      this.#scanDueAt = 0;
      lookSoon();
    };
    // Only the directory is watched, by its raw events: they come at once, and none is merged away. Watching each
    // file as well would make chokidar list the directory at every change.
    this.#watcher = watch(directory, {
      depth: 0,
      ignoreInitial: true,
      ignored: (path) => dirname(path) === directory && path !== directory,
    })
      .on("raw", (_event, name) => {
        if (!name) return rescan();
        if (!onlyOwn && !isTemporary(basename(name))) this.#dirty.add(join(directory, basename(name)));
        lookSoon();
      })
      .on("ready", rescan)
      .on("error", () => {
        // Out of inotify watches, most likely. Every poll is a scan from now on.
        this.#blind = true;
      });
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
    const wait = (lookAt: number, reading?: Reading): void =>
      void this.#unsettled.set(file, { signature, since, lookAt, reading });
    if (signature !== undefined && now - since < WRITER_PATIENCE_MS && isBeingWritten(file)) {
      wait(now + Math.min(now - since + 2, SETTLE_MS));
      return;
    }

    const before = this.#lastGood.entriesOf(file);
    let reading = same ? seen.reading : undefined;
    if (signature !== undefined)
      reading ??= await (file === this.name ? readFile(file) : readFound(file, file, before.length > 0));
    if (now - since < SETTLE_MS && (await inTurns(takesAway(before, reading)))) wait(since + SETTLE_MS, reading);
    else this.#take(file, signature, reading, readings);
  }

  #take(file: string, signature: string | undefined, reading: Reading | undefined, readings: Readings): void {
    this.#unsettled.delete(file);
    if (signature === undefined) this.#taken.delete(file);
    else this.#taken.set(file, signature);
    readings.set(file, reading);
  }

  async #deliver(readings: Readings, trouble: Reading | undefined): Promise<void> {
    const changed: Map<string, Unit | undefined> =
      readings.size > 0 ? await inTurns(this.#lastGood.updating(readings)) : new Map();
    if (changed.size > 0) this.#memory.remember(this.name, changed);
    const units = new Map(changed);
    const whole = this.#lastGood.allGood && this.#unsettled.size === 0;
    const coverage = trouble ? "unread" : whole ? "complete" : "partial";
    const condition = trouble?.problems[0]?.message ?? coverage;
    if (condition !== this.#condition) units.set(`${this.name}/`, trouble);
    this.#condition = condition;
    if (units.size > 0) await this.#publish?.({ units, coverage });
  }
}

/** Whether a good reading lacks an object that is in force, or gives a pod another UID. */
function* takesAway(before: Entry[], reading: Reading | undefined): Work<boolean> {
  if (before.length === 0 || reading?.problems.length) return false;
  const kept = new Set<string>();
  yield* each(reading?.entries ?? [], (entry) => kept.add(identityOf(entry)));
  return !(yield* areAllIn(before, kept));
}

function* areAllIn(entries: Entry[], identities: Set<string>): Work<boolean> {
  for (const entry of entries) {
    if (!identities.has(identityOf(entry))) return false;
    yield;
  }
  return true;
}
