import { availableParallelism } from "node:os";
import { basename, dirname, join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { allFinished, hasCode, VolumeError } from "../../lib/errors.ts";
import type { Log } from "../../lib/log.ts";
import { type ExecResult, exec } from "./exec.ts";
import { Pool } from "./helpers/pool.ts";
import { shareOut } from "./helpers/share-out.ts";
import { isWithin, type Layout } from "./layout.ts";
import { addMissed, describeMissed, type Missed } from "./missed-files.ts";
import { detachSharedStacks } from "./mounts/stacks.ts";
import type { Projection } from "./tasks/atomic-directory.ts";
import type { FileType, Usage, WriteRequest } from "./tasks/files.ts";
import type { TaskInput, TaskName, TaskResult } from "./tasks/index.ts";
import type { Root } from "./tasks/locate.ts";
import type { Ownership } from "./tasks/ownership.ts";
import type { ScratchRequest } from "./tasks/scratch.ts";
import type { SubPath } from "./tasks/sub-path.ts";
import type { Progress } from "./tasks/walk.ts";

export interface MountRequest {
  type: string;
  from: string;
  at: string;
  options: string[];
}

/** Something that did not go as asked, and does not hold the pod up. */
export interface Note {
  reason: string;
  message: string;
}

export interface HostOptions {
  layout: Layout;
  log: Log;
  /** How long a network or FUSE mount may be silent before the work on it is given up. */
  patienceMs?: number;
  /** Only one user and group exist here, as in the user namespace of `try`: ownership is then left as it is. */
  singleUser?: boolean;
}

/** Long enough for a server's failover, and short enough for a stuck pod to show its cause soon. */
const PATIENCE_MS = 30_000;
/** An ownership walk that takes longer than this is shared out among several helpers. */
const FIRST_SLICE_MS = 20;
/** After this long a helper hands back the directories that it has not begun, so that none of the others idles. */
const SLICE_MS = 200;
const TELL_EVERY_MS = 500;
const WALKERS = Math.min(availableParallelism(), 4);
/** A reader may lose the processor in the middle of an `open`. The files that it was on its way to stay this long. */
const READERS_GRACE_MS = 200;
/** More mounts than this on one tree means that someone makes them as fast as they are removed. */
const MAX_UNMOUNT_ROUNDS = 32;

/**
 * What plugins may do to the machine. Every method is idempotent, and none blocks the main thread or Node's I/O
 * threads: work that may touch a network or FUSE mount runs in a process that is killed if the mount is dead.
 */
export class Host {
  readonly layout: Layout;
  readonly log: Log;
  readonly singleUser: boolean;
  readonly #root: Root;
  readonly #notes = new Map<string, Note[]>();
  readonly #threads = Pool.ofThreads();
  readonly #processes: Pool;

  constructor(options: HostOptions) {
    this.layout = options.layout;
    this.#root = { path: options.layout.root, links: options.layout.links };
    this.log = options.log;
    this.singleUser = options.singleUser ?? false;
    this.#processes = Pool.ofProcesses(options.patienceMs ?? PATIENCE_MS);
  }

  close(): void {
    this.#threads.close();
    this.#processes.close();
  }

  /** Has `status` say something of the volume that is being mounted at `path`. */
  note(path: string, note: Note): void {
    this.log.warn({ reason: note.reason }, note.message);
    const others = this.#notes.get(path)?.filter(({ reason }) => reason !== note.reason) ?? [];
    this.#notes.set(path, [...others, note]);
  }

  /** The notes on `path` since the last call. */
  takeNotes(path: string): Note[] | undefined {
    const notes = this.#notes.get(path);
    this.#notes.delete(path);
    return notes;
  }

  /** Runs a task that touches `paths`, where that is safe. */
  async #on<Name extends TaskName>(
    paths: string[],
    name: Name,
    input: TaskInput<Name>,
    onProgress?: Progress,
  ): Promise<TaskResult<Name>> {
    try {
      return await this.#threads.run(name, input, { onProgress, guard: { paths, root: this.#root } });
    } catch (risk) {
      if (!(risk instanceof VolumeError && risk.reason === "MayHang")) throw risk;
      return this.#processes.run(name, input, { onProgress }).catch((error) => {
        if (error instanceof VolumeError && error.reason === "MountNotResponding")
          error.message = `${risk.message}: ${error.message}`;
        throw error;
      });
    }
  }

  /** What is at `path`, without entering it. */
  kindOf(path: string): Promise<TaskResult<"kindOf">> {
    return this.#on([dirname(path)], "kindOf", path);
  }

  async isMountPoint(path: string): Promise<boolean> {
    return (await this.kindOf(path)) === "mount";
  }

  /** Whether a mount is still there and of use. Throws `MountNotResponding` if it does not answer. */
  async conditionOf(path: string): Promise<"sound" | "gone" | "stale"> {
    if (!(await this.isMountPoint(path))) return "gone";
    return (await this.#on([path], "isStale", path)) ? "stale" : "sound";
  }

  /** Gives up the questions to a mount that are still unanswered. They hold it open, which would make its unmount fail. */
  abandon(path: string): void {
    this.#processes.giveUp((input) => input === path);
  }

  /** The mounts at or under `path`, from the mount table, spelt as `path` is. */
  mountsWithin(path: string): Promise<TaskResult<"mountsWithin">> {
    return this.#threads.run("mountsWithin", { path, root: this.#root });
  }

  /** The mount points under the root directory that a network or a daemon serves, under each name of the root. */
  async remoteMounts(): Promise<Set<string>> {
    const { root, links } = this.layout;
    const tops = new Set([root, ...links.flatMap(({ spelt, real }) => [spelt, real])]);
    const mounts = await Promise.all([...tops].map((top) => this.mountsWithin(top)));
    return new Set(mounts.flat().flatMap(({ at, mayHang }) => (mayHang ? at : [])));
  }

  /** The type of what `path` leads to, if anything. */
  typeOf(path: string): Promise<FileType | undefined> {
    return this.#on([path], "typeOf", path);
  }

  realPath(path: string): Promise<string> {
    return this.#on([path], "realPath", path);
  }

  /** Makes a directory if it is missing. One that exists, a mount point included, is left as it is. */
  makeDirectory(path: string, mode = 0o750, parents = 0o750): Promise<void> {
    return this.#on([dirname(path)], "makeDirectory", { path, mode, parents });
  }

  /** Makes a directory that lives as long as its pod, on the root directory's disk or in memory, and fills it. */
  async setUpScratch(given: ScratchRequest): Promise<void> {
    const request = { ...given, group: this.singleUser ? undefined : given.group };
    const { directory, files, group, mountPoints } = request;
    let left = await this.#on([directory], "setUpScratch", request);
    if (left === "walk" && group !== undefined) {
      await this.setOwnership(directory, { group, policy: "Always" });
      left = await this.#on([directory], "setUpScratch", { ...request, walked: true });
    }
    if (left === "removal" && files) await this.#removeReplaced({ directory, files, group, mountPoints });
  }

  isScratchReady(request: ScratchRequest): Promise<boolean> {
    return this.#on([dirname(request.directory)], "isScratchReady", request);
  }

  chmod(path: string, mode: number): Promise<void> {
    return this.#on([path], "chmod", { path, mode });
  }

  /** Makes an empty file if it is missing. */
  touch(path: string, mode: number): Promise<void> {
    return this.#on([path], "touch", { path, mode });
  }

  /** Replaces one of the agent's own files, atomically. */
  writeFile(request: WriteRequest): Promise<void> {
    return this.#threads.run("writeFile", request);
  }

  /** Changes one of the agent's own files in place, for the sake of containers that have it mounted. */
  overwrite(request: WriteRequest): Promise<void> {
    return this.#threads.run("overwrite", request);
  }

  link(path: string, target: string): Promise<void> {
    return this.#threads.run("link", { path, target });
  }

  move(from: string, to: string): Promise<void> {
    return this.#on([dirname(from)], "move", { from, to });
  }

  /** Mounts a filesystem, unless something is mounted there already. */
  async mount({ type, from, at, options }: MountRequest, signal: AbortSignal): Promise<void> {
    if (await this.isMountPoint(at)) return;
    await this.makeDirectory(at);
    if (type === "tmpfs" || type === "hugetlbfs") return this.#threads.run("mountFilesystem", { type, at, options });
    const flags = ["-t", type, ...(options.length > 0 ? ["-o", options.join(",")] : [])];
    const { status, stdout, stderr } = await this.exec("mount", [...flags, "--source", from, "--target", at], signal);
    if (status === 0) return;
    // It starts with the kubelet's words, which alerts look for.
    const said = (stderr || stdout).trim();
    throw new VolumeError("MountFailed", `mount failed: exit status ${status}: mounting ${from} failed: ${said}`);
  }

  /** Binds `from` at `at`, which must exist, unless something is mounted there already. */
  async bind({ from, at, options }: Omit<MountRequest, "type">): Promise<void> {
    if (!(await this.isMountPoint(at))) await this.#on([from], "bind", { from, at });
    if (options.length > 0) await this.#on([at], "restrictBind", { at, options });
  }

  setPropagation(at: string, to: TaskInput<"setPropagation">["to"]): Promise<void> {
    return this.#on([dirname(at)], "setPropagation", { at, to });
  }

  /** Binds a path inside a volume at `at`. It cannot leave the volume, whatever a container does meanwhile. */
  async bindSubPath(request: SubPath & { at: string }): Promise<void> {
    const bind = (): Promise<boolean> =>
      this.#on([join(request.volume, request.subPath), request.at], "bindSubPath", request);
    if (await bind()) return;
    // A driver may have mounted over the old bind, and a plain unmount of that would reach other pods.
    await this.unmountAll(request.at);
    if (!(await bind())) throw new VolumeError("MountBusy", `${request.at} has been mounted again by someone else`);
  }

  /** Makes a file or directory inside a volume for another mount to stand on, as safely as `bindSubPath`. */
  makeMountPoint(request: TaskInput<"makeMountPoint">): Promise<void> {
    return this.#on([join(request.volume, request.subPath)], "makeMountPoint", request);
  }

  /** Releases every mount at or under `path`. What was mounted is untouched, and so are its other mounts. */
  async unmountAll(path: string): Promise<void> {
    for (let round = 0; round < MAX_UNMOUNT_ROUNDS; round++) {
      const mounts = await this.mountsWithin(path);
      if (mounts.length === 0) return;
      if (await detachSharedStacks(this, mounts)) continue;
      const parents = new Set(mounts.map((mount) => mount.parent));
      const ids = new Set(mounts.map((mount) => mount.id));
      // Unmounting a child of a shared bind would unmount its twin under the bind's source as well.
      for (const mount of mounts) {
        if (parents.has(mount.id) && !ids.has(mount.parent)) await this.setPropagation(mount.at, "SLAVE");
      }
      const leaves = mounts.filter((mount) => !parents.has(mount.id));
      // Neighbours go in one task. If their directory is on a dead mount, it holds up none of the others.
      const local = new Map<string, string[]>();
      for (const { at } of leaves.filter(({ mayHang }) => !mayHang)) {
        if (!local.get(dirname(at))?.push(at)) local.set(dirname(at), [at]);
      }
      await allFinished([
        ...[...local].map(([directory, points]) => this.#on([directory], "unmountEach", points)),
        ...leaves.flatMap(({ at, mayHang }) => (mayHang ? this.#processes.run("unmountEach", [at]) : [])),
      ]);
    }
    throw new VolumeError("MountBusy", `${path} still has mounts after ${MAX_UNMOUNT_ROUNDS} rounds of unmounting`);
  }

  /** Releases the mounts at `path` and removes the mount point. It deletes no data: see `removeMountPoint`. */
  async unmount(path: string): Promise<void> {
    if ((await this.kindOf(path)) === "none") return;
    await this.unmountAll(path);
    await this.removeMountPoint(path);
  }

  /**
   * Removes a mount point that nothing is mounted on. Files found there were written while the volume was not
   * mounted. They are someone's data and must not hold up the pod either, so they move to `lost+found`.
   */
  async removeMountPoint(path: string): Promise<void> {
    if (await this.isMountPoint(path)) throw new VolumeError("StillMounted", `${path} is still mounted`);
    if (await this.removeIfEmpty(path)) return;
    await this.unmountAll(path);
    const name = `${new Date().toISOString().replace(/[:.]/g, "-")}-${basename(dirname(path))}-${basename(path)}`;
    const to = await this.#setAside(path, name.slice(0, 255));
    this.log.warn({ from: path, to }, "files were left under a mount point; they have been moved, not deleted");
  }

  /** `pods` and `plugins` may each be on a disk of their own, and a rename cannot leave its disk. */
  async #setAside(path: string, name: string): Promise<string> {
    const { layout } = this;
    const moveInto = async (directory: string): Promise<string> => {
      const to = join(directory, "lost+found", name);
      await this.move(path, to);
      return to;
    };
    return moveInto(layout.own()).catch((error) => {
      const disk = [layout.pods, layout.plugins].find((it) => isWithin(layout.resolve(path), layout.resolve(it)));
      if (!disk || !hasCode(error, "EXDEV")) throw error;
      return moveInto(disk);
    });
  }

  /** Removes an empty directory, an empty file or a symlink. False if there is more there. */
  removeIfEmpty(path: string): Promise<boolean> {
    return this.#on([dirname(path)], "removeIfEmpty", path);
  }

  /** Deletes a tree. It follows no symlink, and throws `MountInTheWay` rather than cross a mount. */
  removeTree(path: string): Promise<void> {
    const within = isWithin(path, this.layout.pods) ? this.layout.pods : dirname(path);
    return this.#on([within], "removeTree", { path, within });
  }

  /** Deletes a tree that belongs to a pod, releasing first whatever is mounted in it. */
  async discard(path: string): Promise<void> {
    try {
      await this.removeTree(path);
    } catch (error) {
      if (!(error instanceof VolumeError && error.reason === "MountInTheWay")) throw error;
      await this.unmountAll(path);
      await this.removeTree(path);
    }
  }

  /**
   * Applies `fsGroup` to a tree. The top is changed last, so that `OnRootMismatch` finishes a walk that was cut short.
   * Files that cannot be changed are passed over, and leave a note.
   */
  async setOwnership(path: string, ownership: Ownership | undefined): Promise<void> {
    if (!ownership || this.singleUser) return;
    const { group, policy } = ownership;
    if (policy === "OnRootMismatch" && (await this.#on([path], "hasOwnership", { path, group }))) return;
    let [done, toldAt] = [0, Date.now()];
    const tell = (files: number): void => {
      if (Date.now() - toldAt < TELL_EVERY_MS) return;
      toldAt = Date.now();
      this.log.info({ path, files: done + files }, "setting the group of a volume's files");
    };
    let missed: Missed | undefined;
    await shareOut(["."], WALKERS, async (directories) => {
      const forMs = directories[0] === "." ? FIRST_SLICE_MS : SLICE_MS;
      const slice = await this.#on([path], "ownSlice", { top: path, group, directories, forMs }, tell);
      done += slice.files;
      missed = addMissed(missed, slice.missed);
      tell(0);
      return slice.rest;
    });
    missed = addMissed(missed, await this.#on([path], "ownTop", { path, group }));
    if (missed) this.note(path, { reason: "FsGroupIncomplete", message: describeMissed(missed, group) });
  }

  /** Makes a directory show exactly these files. Readers see the old ones or the new, never a mixture. */
  async project(projection: Projection): Promise<void> {
    if (await this.#threads.run("project", projection)) await this.#removeReplaced(projection);
  }

  async #removeReplaced(projection: Projection): Promise<void> {
    await delay(READERS_GRACE_MS);
    await this.#threads.run("project", projection);
  }

  isProjected(projection: Projection): Promise<boolean> {
    return this.#on([projection.directory], "isProjected", projection);
  }

  /** Usage of the filesystem at `path`, or of just that directory. */
  usage(path: string, of: "filesystem" | "directory"): Promise<Usage> {
    return this.#on([path], of === "filesystem" ? "filesystemUsage" : "directoryUsage", path);
  }

  hasBlankEnds(device: string): Promise<boolean> {
    return this.#processes.run("hasBlankEnds", device);
  }

  /** Makes mounts under `path` reach the containers, and drivers' mounts reach the agent. */
  async makeShared(path: string): Promise<void> {
    if (!(await this.isMountPoint(path))) await this.#threads.run("bindOntoItself", path);
    await this.setPropagation(path, "SHARED");
  }

  exec(
    program: string,
    args: string[],
    signal: AbortSignal,
    options?: { outlivesAgent: boolean },
  ): Promise<ExecResult> {
    return exec(program, args, signal, options);
  }
}
