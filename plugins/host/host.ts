import { dirname, join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { hasReason, VolumeError } from "../../lib/errors.ts";
import type { Log } from "../../lib/log.ts";
import { type ExecResult, exec } from "./exec.ts";
import { TaskRunner } from "./helpers/runner.ts";
import { isWithin, type Layout } from "./layout.ts";
import { setAside } from "./mounts/lost-and-found.ts";
import { unmountTree } from "./mounts/unmount-tree.ts";
import { type Note, Notes } from "./notes.ts";
import { describeMissed } from "./ownership/missed-files.ts";
import { ownTree } from "./ownership/own-tree.ts";
import type { Projection } from "./tasks/atomic-directory.ts";
import type { FileType, Usage, WriteRequest } from "./tasks/files.ts";
import type { TaskInput, TaskResult } from "./tasks/index.ts";
import type { Ownership } from "./tasks/ownership.ts";
import type { ScratchRequest } from "./tasks/scratch.ts";
import type { SubPath } from "./tasks/sub-path.ts";

export interface MountRequest {
  type: string;
  from: string;
  at: string;
  options: string[];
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
/** A reader may lose the processor in the middle of an `open`. The files that it was on its way to stay this long. */
const READERS_GRACE_MS = 200;

/**
 * What plugins may do to the machine. Every method is idempotent, and none blocks the main thread or Node's I/O
 * threads: work that may touch a network or FUSE mount runs in a process that is killed if the mount is dead.
 */
export class Host {
  readonly layout: Layout;
  readonly log: Log;
  readonly singleUser: boolean;
  readonly #notes: Notes;
  readonly #tasks: TaskRunner;

  constructor({ layout, log, singleUser = false, patienceMs = PATIENCE_MS }: HostOptions) {
    this.layout = layout;
    this.log = log;
    this.singleUser = singleUser;
    this.#notes = new Notes(log);
    this.#tasks = new TaskRunner({ path: layout.root, links: layout.links }, patienceMs);
  }

  close(): void {
    this.#tasks.close();
  }

  /** Has `status` say something of the volume that is being mounted at `path`. */
  note(path: string, note: Note): void {
    this.#notes.add(path, note);
  }

  /** The notes on `path` since the last call. */
  takeNotes(path: string): Note[] | undefined {
    return this.#notes.take(path);
  }

  /** What is at `path`, without entering it. */
  kindOf(path: string): Promise<TaskResult<"kindOf">> {
    return this.#tasks.on([dirname(path)], "kindOf", path);
  }

  async isMountPoint(path: string): Promise<boolean> {
    return (await this.kindOf(path)) === "mount";
  }

  /** Whether a mount is still there and of use. Throws `MountNotResponding` if it does not answer. */
  async conditionOf(path: string): Promise<"sound" | "gone" | "stale"> {
    if (!(await this.isMountPoint(path))) return "gone";
    return (await this.#tasks.on([path], "isStale", path)) ? "stale" : "sound";
  }

  /** Gives up the questions to a mount that are still unanswered. They hold it open, which would make its unmount fail. */
  abandon(path: string): void {
    this.#tasks.processes.giveUp((input) => input === path);
  }

  /** The mounts at or under `path`, from the mount table, spelt as `path` is. */
  mountsWithin(path: string): Promise<TaskResult<"mountsWithin">> {
    return this.#tasks.mountsWithin(path);
  }

  /** The mount points under the root directory that a network or a daemon serves, under each name of the root. */
  async remoteMounts(): Promise<Set<string>> {
    const { root, links } = this.layout;
    const tops = new Set([root, ...links.flatMap(({ spelt, real }) => [spelt, real])]);
    const mounts = await Promise.all([...tops].map((top) => this.mountsWithin(top)));
    const remote = mounts.flat().filter(({ mayHang }) => mayHang);
    return new Set(remote.map(({ at }) => at));
  }

  /** The type of what `path` leads to, if anything. */
  typeOf(path: string): Promise<FileType | undefined> {
    return this.#tasks.on([path], "typeOf", path);
  }

  realPath(path: string): Promise<string> {
    return this.#tasks.on([path], "realPath", path);
  }

  /** Makes a directory if it is missing. One that exists, a mount point included, is left as it is. */
  makeDirectory(path: string, mode = 0o750, parents = 0o750): Promise<void> {
    return this.#tasks.on([dirname(path)], "makeDirectory", { path, mode, parents });
  }

  /** Makes a directory that lives as long as its pod, on the root directory's disk or in memory, and fills it. */
  async setUpScratch(given: ScratchRequest): Promise<void> {
    const request = { ...given, group: this.singleUser ? undefined : given.group };
    const { directory, files, group, mountPoints } = request;
    let left = await this.#tasks.on([directory], "setUpScratch", request);
    if (left === "walk" && group !== undefined) {
      await this.setOwnership(directory, { group, policy: "Always" });
      left = await this.#tasks.on([directory], "finishScratch", request);
    }
    if (left !== "removal" || !files) return;
    await delay(READERS_GRACE_MS);
    await this.#tasks.threads.run("project", { directory, files, group, mountPoints });
  }

  isScratchReady(request: ScratchRequest): Promise<boolean> {
    return this.#tasks.on([dirname(request.directory)], "isScratchReady", request);
  }

  chmod(path: string, mode: number): Promise<void> {
    return this.#tasks.on([path], "chmod", { path, mode });
  }

  /** Makes an empty file if it is missing. */
  touch(path: string, mode: number): Promise<void> {
    return this.#tasks.on([path], "touch", { path, mode });
  }

  /** Replaces one of the agent's own files, atomically. */
  writeFile(request: WriteRequest): Promise<void> {
    return this.#tasks.threads.run("writeFile", request);
  }

  /** Changes one of the agent's own files in place, for the sake of containers that have it mounted. */
  overwrite(request: WriteRequest): Promise<void> {
    return this.#tasks.threads.run("overwrite", request);
  }

  link(path: string, target: string): Promise<void> {
    return this.#tasks.threads.run("link", { path, target });
  }

  move(from: string, to: string): Promise<void> {
    return this.#tasks.on([dirname(from)], "move", { from, to });
  }

  /** Mounts a filesystem, unless something is mounted there already. */
  async mount({ type, from, at, options }: MountRequest, signal: AbortSignal): Promise<void> {
    if (await this.isMountPoint(at)) return;
    await this.makeDirectory(at);
    if (type === "tmpfs" || type === "hugetlbfs")
      return this.#tasks.threads.run("mountFilesystem", { type, at, options });
    const flags = ["-t", type];
    if (options.length > 0) flags.push("-o", options.join(","));
    const { status, stdout, stderr } = await this.exec("mount", [...flags, "--source", from, "--target", at], signal);
    if (status === 0) return;
    // It starts with the kubelet's words, which alerts look for.
    const said = (stderr || stdout).trim();
    throw new VolumeError("MountFailed", `mount failed: exit status ${status}: mounting ${from} failed: ${said}`);
  }

  /** Binds `from` at `at`, which must exist, unless something is mounted there already. */
  async bind({ from, at, options }: Omit<MountRequest, "type">): Promise<void> {
    if (!(await this.isMountPoint(at))) await this.#tasks.on([from], "bind", { from, at });
    if (options.length > 0) await this.#tasks.on([at], "restrictBind", { at, options });
  }

  setPropagation(at: string, to: TaskInput<"setPropagation">["to"]): Promise<void> {
    return this.#tasks.on([dirname(at)], "setPropagation", { at, to });
  }

  /** Binds a path inside a volume at `at`. It cannot leave the volume, whatever a container does meanwhile. */
  async bindSubPath(request: SubPath & { at: string }): Promise<void> {
    const bind = (): Promise<boolean> =>
      this.#tasks.on([join(request.volume, request.subPath), request.at], "bindSubPath", request);
    if (await bind()) return;
    // A driver may have mounted over the old bind, and a plain unmount of that would reach other pods.
    await this.unmountAll(request.at);
    if (!(await bind())) throw new VolumeError("MountBusy", `${request.at} has been mounted again by someone else`);
  }

  /** Makes a file or directory inside a volume for another mount to stand on, as safely as `bindSubPath`. */
  makeMountPoint(request: TaskInput<"makeMountPoint">): Promise<void> {
    return this.#tasks.on([join(request.volume, request.subPath)], "makeMountPoint", request);
  }

  /** Releases every mount at or under `path`. What was mounted is untouched, and so are its other mounts. */
  unmountAll(path: string): Promise<void> {
    return unmountTree(this.#tasks, path);
  }

  /** Releases the mounts at `path` and removes the mount point. It deletes no data: see `removeMountPoint`. */
  async unmount(path: string): Promise<void> {
    if ((await this.kindOf(path)) === "none") return;
    await this.unmountAll(path);
    await this.removeMountPoint(path);
  }

  /** Removes a mount point that nothing is mounted on. Files that are found there move to `lost+found`. */
  async removeMountPoint(path: string): Promise<void> {
    if (await this.isMountPoint(path)) throw new VolumeError("StillMounted", `${path} is still mounted`);
    if (await this.removeIfEmpty(path)) return;
    await this.unmountAll(path);
    await setAside(this, path);
  }

  /** Removes an empty directory, an empty file or a symlink. False if there is more there. */
  removeIfEmpty(path: string): Promise<boolean> {
    return this.#tasks.on([dirname(path)], "removeIfEmpty", path);
  }

  /** Deletes a tree. It follows no symlink, and throws `MountInTheWay` rather than cross a mount. */
  removeTree(path: string): Promise<void> {
    const within = isWithin(path, this.layout.pods) ? this.layout.pods : dirname(path);
    return this.#tasks.on([within], "removeTree", { path, within });
  }

  /** Deletes a tree that belongs to a pod, releasing first whatever is mounted in it. */
  async discard(path: string): Promise<void> {
    try {
      await this.removeTree(path);
    } catch (error) {
      if (!hasReason(error, "MountInTheWay")) throw error;
      await this.unmountAll(path);
      await this.removeTree(path);
    }
  }

  /** Applies `fsGroup` to a tree. Files that cannot be changed are passed over, and leave a note. */
  async setOwnership(path: string, ownership: Ownership | undefined): Promise<void> {
    if (!ownership || this.singleUser) return;
    const missed = await ownTree(this.#tasks, this.log, path, ownership);
    if (missed) this.note(path, { reason: "FsGroupIncomplete", message: describeMissed(missed, ownership.group) });
  }

  isProjected(projection: Projection): Promise<boolean> {
    return this.#tasks.on([projection.directory], "isProjected", projection);
  }

  /** Usage of the filesystem at `path`, or of just that directory. */
  usage(path: string, of: "filesystem" | "directory"): Promise<Usage> {
    return this.#tasks.on([path], of === "filesystem" ? "filesystemUsage" : "directoryUsage", path);
  }

  hasBlankEnds(device: string): Promise<boolean> {
    return this.#tasks.processes.run("hasBlankEnds", device);
  }

  /** Makes mounts under `path` reach the containers, and drivers' mounts reach the agent. */
  async makeShared(path: string): Promise<void> {
    if (!(await this.isMountPoint(path))) await this.#tasks.threads.run("bindOntoItself", path);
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
