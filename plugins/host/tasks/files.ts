import * as fs from "node:fs";
import { basename, dirname, join } from "node:path";
import { hasCode, ifExists } from "../../../lib/errors.ts";
import { closing } from "../libc.ts";
import { kindOf } from "./locate.ts";

export type FileType = "directory" | "file" | "socket" | "character device" | "block device" | "pipe";

export interface WriteRequest {
  path: string;
  data: string;
  mode?: number;
  /** Survives a power cut, at the price of two syncs. Without it the write is still atomic if the agent is killed. */
  durable?: boolean;
}

export interface Usage {
  capacityBytes: number;
  availableBytes: number;
  usedBytes: number;
  inodes: number;
  inodesFree: number;
  inodesUsed: number;
}

const SETGID = 0o2000;

const sync = (path: string): void => closing(fs.openSync(path, "r"), fs.fsyncSync);

/** Replaces a file, so that a reader or a crash sees the old content or the new. */
export function writeFile({ path, data, mode = 0o600, durable = false }: WriteRequest): void {
  const firstMade = fs.mkdirSync(dirname(path), { recursive: true, mode: 0o750 });
  const draft = join(dirname(path), `.${basename(path)}.tmp`);
  try {
    closing(fs.openSync(draft, "w", mode), (fd) => {
      fs.writeFileSync(fd, data);
      fs.fchmodSync(fd, mode);
      if (durable) fs.fsyncSync(fd);
    });
    fs.renameSync(draft, path);
  } catch (error) {
    ifExists(() => fs.unlinkSync(draft));
    throw error;
  }
  if (!durable) return;
  for (let directory = dirname(path); ; directory = dirname(directory)) {
    sync(directory);
    if (directory === dirname(firstMade ?? path)) break;
  }
}

/** Makes a directory if it is missing. It gets `mode`, and parents get `parents`. */
export function makeDirectory(request: { path: string; mode: number; parents?: number }): void {
  const { path, mode, parents = 0o750 } = request;
  // A mount point is not entered: it may be dead.
  if (kindOf(path) === "mount") return;
  if (fs.mkdirSync(path, { recursive: true, mode: parents }) === undefined) return;
  const made = fs.statSync(path).mode;
  // Some filesystems refuse every chmod. A setgid bit that the parent passed on stays.
  if ((made & 0o777) !== mode) fs.chmodSync(path, mode | (made & SETGID));
}

/** Makes an empty file if it is missing. */
export function touch({ path, mode }: { path: string; mode: number }): void {
  fs.closeSync(fs.openSync(path, fs.constants.O_CREAT | fs.constants.O_RDONLY, mode));
}

/** The type of what `path` leads to. */
export function typeOf(path: string): FileType | undefined {
  const stats = ifExists(() => fs.statSync(path));
  if (!stats) return undefined;
  if (stats.isDirectory()) return "directory";
  if (stats.isSocket()) return "socket";
  if (stats.isCharacterDevice()) return "character device";
  if (stats.isBlockDevice()) return "block device";
  return stats.isFIFO() ? "pipe" : "file";
}

/** Removes an empty directory, an empty file or a symlink. False if there is more there, which then stays. */
export function removeIfEmpty(path: string): boolean {
  try {
    const stats = fs.lstatSync(path);
    if (stats.isFile() && stats.size > 0) return false;
    if (stats.isDirectory()) fs.rmdirSync(path);
    else fs.unlinkSync(path);
  } catch (error) {
    if (hasCode(error, "ENOTEMPTY")) return false;
    if (!hasCode(error, "ENOENT")) throw error;
  }
  return true;
}

export function move({ from, to }: { from: string; to: string }): void {
  fs.mkdirSync(dirname(to), { recursive: true, mode: 0o750 });
  fs.renameSync(from, to);
}

/** Makes `path` a symlink to `target`, replacing another. */
export function link({ path, target }: { path: string; target: string }): void {
  fs.mkdirSync(dirname(path), { recursive: true, mode: 0o750 });
  ifExists(() => fs.unlinkSync(path));
  fs.symlinkSync(target, path);
}

export function filesystemUsage(path: string): Usage {
  const { bsize, blocks, bfree, bavail, files, ffree } = fs.statfsSync(path);
  return {
    capacityBytes: blocks * bsize,
    availableBytes: bavail * bsize,
    usedBytes: (blocks - bfree) * bsize,
    inodes: files,
    inodesFree: ffree,
    inodesUsed: files - ffree,
  };
}

/** Gives a file new content without replacing the file, so that its bind mounts show it. */
export function overwrite({ path, data, mode = 0o600 }: WriteRequest): void {
  if (ifExists(() => fs.readFileSync(path, "utf8")) === data) return;
  fs.writeFileSync(path, data);
  fs.chmodSync(path, mode);
}
