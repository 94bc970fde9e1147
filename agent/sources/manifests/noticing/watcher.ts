/** Tells which files of a directory have been touched, and when all of it has to be listed again. */
import { statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { type FSWatcher, watch } from "chokidar";
import { isTemporary } from "../files.ts";

/** A single file is watched by its directory, since an editor replaces it. */
type Target = { file: string } | { directory: string };

export class DirectoryWatcher {
  readonly #rescanMs: number;
  readonly #onEvent: () => void;
  readonly #dirty = new Set<string>();
  #watcher: FSWatcher | undefined;
  /** Changes when another directory takes the place of the one that is watched. */
  #identity: string | undefined;
  /** Out of inotify watches, most likely. Every poll is a scan then. */
  #isBlind = false;
  /** `at once` does not wait for the next poll, and a time does. */
  #scanDue: "at once" | number = "at once";
  #soon: NodeJS.Immediate | undefined;

  constructor(rescanMs: number, onEvent: () => void) {
    this.#rescanMs = rescanMs;
    this.#onEvent = onEvent;
  }

  /** Watches the directory that is at this path now. Throws if there is none. */
  follow(target: Target): void {
    const directory = "file" in target ? dirname(target.file) : target.directory;
    const { dev, ino, birthtimeNs } = statSync(directory, { bigint: true });
    const identity = `${dev} ${ino} ${birthtimeNs}`;
    if (identity === this.#identity) return;
    this.#identity = identity;
    void this.close();
    this.#isBlind = false;
    this.#scanDue = "at once";
    // Only the directory is watched, by its raw events: they come at once, and none is merged away. Watching each
    // file as well would make chokidar list the directory at every change.
    this.#watcher = watch(directory, {
      depth: 0,
      ignoreInitial: true,
      ignored: (path) => dirname(path) === directory && path !== directory,
    })
      .on("raw", (_event, name) => {
        if (!name) return this.#rescan();
        if ("directory" in target && !isTemporary(basename(name))) this.#dirty.add(join(directory, basename(name)));
        this.#tellSoon();
      })
      .on("ready", () => this.#rescan())
      .on("error", () => {
        this.#isBlind = true;
      });
  }

  #rescan(): void {
    this.#scanDue = "at once";
    this.#tellSoon();
  }

  #tellSoon(): void {
    this.#soon ??= setImmediate(() => {
      this.#soon = undefined;
      this.#onEvent();
    });
  }

  /** Whether something has happened that should not wait for the next poll. */
  get hasNews(): boolean {
    return this.#dirty.size > 0 || (this.#scanDue === "at once" && this.#identity !== undefined);
  }

  /** The files that have been touched since this was last called. */
  takeDirty(): string[] {
    const files = [...this.#dirty];
    this.#dirty.clear();
    return files;
  }

  get isScanDue(): boolean {
    return this.#scanDue === "at once" || Date.now() >= this.#scanDue;
  }

  noteScanned(): void {
    this.#scanDue = Date.now() + (this.#isBlind ? 1 : this.#rescanMs);
  }

  /** The next poll looks again, and not a moment sooner: a directory that cannot be listed can still be watched. */
  noteFailed(): void {
    this.#dirty.clear();
    this.#scanDue = 0;
  }

  async close(): Promise<void> {
    await this.#watcher
      ?.removeAllListeners()
      .on("error", () => {})
      .close();
  }
}
