import { statfsSync, statSync } from "node:fs";
import { hasCode, VolumeError } from "../../../lib/errors.ts";
import { ESTALE, mount, statvfs, UMOUNT, umount2 } from "../libc.ts";
import { BIND_OPTIONS, isBindOption, MS } from "../mounts/mount-flags.ts";
import type { Progress } from "./walk.ts";

/** `f_flag` in `struct statvfs` on 64-bit Linux. Its bits are the mount flags', but for relatime. */
const F_FLAG_OFFSET = 72;
const ST_RELATIME = 4096;

function flagsOf(path: string): number {
  const info = Buffer.alloc(256);
  statvfs(path, path, info);
  const flags = info.readUInt32LE(F_FLAG_OFFSET);
  const same = MS.RDONLY | MS.NOSUID | MS.NODEV | MS.NOEXEC | MS.NOATIME | MS.NODIRATIME;
  return (flags & same) | (flags & ST_RELATIME ? MS.RELATIME : 0);
}

/** Applies options to a bind. A remount replaces all flags, so those that it inherited are given again. */
export function restrictBind({ at, options }: { at: string; options: string[] }): void {
  const changes = options.filter(isBindOption).map((option) => BIND_OPTIONS[option] ?? {});
  if (!changes.some((change) => change.set || change.clear)) return;
  const flags = changes.reduce((all, { set = 0, clear = 0 }) => (all & ~clear) | set, flagsOf(at));
  mount(at, null, at, null, MS.REMOUNT | MS.BIND | flags, null);
}

export function bind({ from, at }: { from: string; at: string }): void {
  mount(`${from} at ${at}`, from, at, null, MS.BIND, null);
}

/** Mounts a filesystem that needs no helper program. */
export function mountFilesystem({ type, at, options }: { type: string; at: string; options: string[] }): void {
  mount(`${type} at ${at}`, type === "hugetlbfs" ? "nodev" : type, at, type, 0, options.join(",") || null);
}

export function setPropagation({ at, to }: { at: string; to: "PRIVATE" | "SLAVE" | "SHARED" }): void {
  mount(at, null, at, null, MS[to] | MS.REC, null);
}

/** Turns a directory into a mount point, keeping the mounts under it in view. */
export function bindOntoItself(path: string): void {
  mount(path, path, path, null, MS.BIND | MS.REC, null);
}

/** Whether a mount has lost its daemon or its files for good. Only `statfs` is sure to get past the kernel's caches. */
export function isStale(at: string): boolean {
  try {
    statSync(at);
    statfsSync(at);
    return false;
  } catch (error) {
    return hasCode(error, "ENOTCONN", "ECONNABORTED", "ESTALE") || (error as { errno?: number }).errno === -ESTALE;
  }
}

/** Removes the topmost mount at `at`. It is never lazy: a lazy unmount would let a disk in use be detached. */
function unmount(at: string): void {
  try {
    umount2(at, at, UMOUNT.NOFOLLOW);
  } catch (error) {
    if (hasCode(error, "EBUSY")) throw new VolumeError("MountBusy", `${at} cannot be unmounted: it is in use`);
    if (!hasCode(error, "EINVAL", "ENOENT")) throw error;
  }
}

/** One that is busy does not keep the others mounted. */
export function unmountEach(paths: string[], progress: Progress): void {
  const errors: unknown[] = [];
  for (const [index, at] of paths.entries()) {
    try {
      unmount(at);
    } catch (error) {
      errors.push(error);
    }
    progress(index);
  }
  if (errors.length > 0) throw errors[0];
}
