import {
  chmodSync,
  closeSync,
  constants,
  fstatSync,
  lstatSync,
  mkdirSync,
  openSync,
  realpathSync,
  rmdirSync,
  statSync,
  unlinkSync,
} from "node:fs";
import { basename, dirname, join, relative } from "node:path";
import { hasCode, ifExists, VolumeError } from "../../../lib/errors.ts";
import { isWithin } from "../layout.ts";
import { closing, mount, O_PATH, openAt, pathOf, RESOLVE } from "../libc.ts";
import { MS } from "../mounts/mount-flags.ts";
import { kindOf } from "./locate.ts";

export interface SubPath {
  volume: string;
  subPath: string;
}

const leaves = (subPath: string): VolumeError =>
  new VolumeError("SubPathOutsideVolume", `subPath "${subPath}" leads out of its volume, through a symlink`);

/** Resolves the symlinks in the part of `path` that exists. */
function resolveExisting(path: string): string {
  return ifExists(() => realpathSync.native(path)) ?? join(resolveExisting(dirname(path)), basename(path));
}

/**
 * Opens a path inside a volume, making the directories that are missing with the mode of the volume's top.
 *
 * Symlinks that stay inside the volume are allowed, so they are resolved first. That answer is not trusted: the
 * resolved path is then opened name by name, and a symlink that has appeared since is an error.
 */
function openInside({ volume, subPath }: SubPath, last: "directory" | "file", madeMode?: number): number {
  const top = realpathSync.native(volume);
  const resolved = resolveExisting(join(top, subPath));
  if (!isWithin(resolved, top)) throw leaves(subPath);

  let fd = openSync(top, O_PATH);
  const mode = madeMode ?? fstatSync(fd).mode & 0o7777;
  const names = relative(top, resolved).split("/").filter(Boolean);
  for (const [index, name] of names.entries()) {
    const kind = index === names.length - 1 ? last : "directory";
    fd = closing(fd, (parent) => {
      const open = (): number => openAt(parent, name, RESOLVE.BENEATH);
      const existing = ifExists(open);
      const made = existing === undefined && make(`${pathOf(parent)}/${name}`, kind, subPath);
      const child = existing ?? open();
      const stats = fstatSync(child);
      if (stats.isSymbolicLink()) {
        closeSync(child);
        throw leaves(subPath);
      }
      if (made && stats.isDirectory()) chmodSync(pathOf(child), mode);
      return child;
    });
  }
  return fd;
}

/** False if someone else made it first, which is as good. */
function make(path: string, kind: "directory" | "file", subPath: string): boolean {
  try {
    if (kind === "directory") mkdirSync(path, 0o700);
    else closeSync(openSync(path, constants.O_CREAT | constants.O_EXCL, 0o644));
    return true;
  } catch (error) {
    if (hasCode(error, "EEXIST")) return false;
    if (!hasCode(error, "EROFS")) throw error;
    throw new VolumeError("SubPathNotFound", `subPath "${subPath}" does not exist, and the volume is read-only`);
  }
}

/** Makes a place inside a volume for another mount to stand on. */
export function makeMountPoint(request: SubPath & { kind: "directory" | "file" }): void {
  closeSync(openInside(request, request.kind, 0o755 | (statSync(request.volume).mode & 0o2000)));
}

/** Binds a subPath at `at`, by descriptor. False if a mount is there already, and shows another file. */
export function bindSubPath(request: SubPath & { at: string }): boolean {
  const { at } = request;
  return closing(openInside(request, "directory"), (fd) => {
    const source = fstatSync(fd, { bigint: true });
    if (kindOf(at) === "mount") return shows(at, source);
    const old = ifExists(() => lstatSync(at));
    // A directory will do as it is. In a root that was restored from a backup it holds a copy of what was bound there.
    if (old && !old.isDirectory()) unlinkSync(at);
    else if (old && !source.isDirectory()) rmdirSync(at);

    mkdirSync(dirname(at), { recursive: true, mode: 0o750 });
    if (source.isDirectory()) mkdirSync(at, { recursive: true, mode: 0o750 });
    else closeSync(openSync(at, "wx", 0o640));
    mount(`subPath "${request.subPath}" at ${at}`, pathOf(fd), at, null, MS.BIND, null);
    return true;
  });
}

function shows(at: string, source: { dev: bigint; ino: bigint }): boolean {
  try {
    const bound = statSync(at, { bigint: true });
    return bound.dev === source.dev && bound.ino === source.ino;
  } catch {
    // Stale, or cut off from its daemon. It is made again.
    return false;
  }
}
