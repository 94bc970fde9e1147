import { chmodSync, fchmodSync, mkdirSync, openSync, unlinkSync } from "node:fs";
import { dirname } from "node:path";
import { hasCode } from "../../../lib/errors.ts";
import { closing } from "../libc.ts";
import { type Projection, project } from "./atomic-directory.ts";
import { makeDirectory } from "./files.ts";
import { type Kind, kindOf } from "./locate.ts";
import { mountFilesystem } from "./mounts.ts";
import { ownTop } from "./ownership.ts";
import type { Progress } from "./walk.ts";

/** The filesystem under a scratch directory. Without one it is on the root directory's disk. */
export type Medium = { type: "tmpfs" | "hugetlbfs"; options: string[] } | undefined;

export interface ScratchRequest {
  directory: string;
  /** The kubelet's mark that the directory has been set up. */
  readyFile: string;
  medium: Medium;
  group?: number;
  /** What it is to show. */
  files?: Projection["files"];
  mountPoints?: Projection["mountPoints"];
}

/**
 * What the host has yet to do: a walk that gives a directory which was there to the group, and may take long; or the
 * removal of the files that the new ones replace.
 */
type WorkLeft = "walk" | "removal" | "nothing";

export function isScratchReady({ directory, readyFile, medium }: ScratchRequest): boolean {
  const kind = kindOf(directory);
  return (kind === "mount" || (!medium && kind === "directory")) && kindOf(readyFile) === "file";
}

function mountMedium(at: string, { type, options }: NonNullable<Medium>): void {
  try {
    // Secrets must not reach a swap device. The option needs Linux 6.4, and real root.
    mountFilesystem({ type, at, options: type === "tmpfs" ? [...options, "noswap"] : options });
  } catch (error) {
    if (type !== "tmpfs" || !hasCode(error, "EINVAL")) throw error;
    mountFilesystem({ type, at, options });
  }
}

/** Makes what is missing of the directory and its filesystem. Until `markReady` it does not count as set up. */
function provide({ directory, readyFile, medium }: ScratchRequest, found: Kind): void {
  const marksAreNew = mkdirSync(dirname(readyFile), { recursive: true, mode: 0o750 }) !== undefined;
  if (!marksAreNew && kindOf(readyFile) !== "none") unlinkSync(readyFile);
  if (found === "mount") return;
  makeDirectory({ path: directory, mode: 0o777, parents: 0o755 });
  if (medium) mountMedium(directory, medium);
}

function letAllWrite({ directory, medium }: ScratchRequest, found: Kind): void {
  // A tmpfs is writable by all from the start, and sticky, as it is under the kubelet.
  if (medium?.type === "tmpfs") return;
  const wasMadeSo = !medium && found === "none";
  if (!wasMadeSo) chmodSync(directory, 0o777);
}

function markReady({ readyFile }: ScratchRequest): void {
  closing(openSync(readyFile, "w"), (fd) => fchmodSync(fd, 0o644));
}

function fill({ directory, files, group, mountPoints }: ScratchRequest, progress: Progress): WorkLeft {
  return files && project({ directory, files, group, mountPoints }, progress) ? "removal" : "nothing";
}

/** Makes a directory that all may write to, unless it is ready, and fills it. */
export function setUpScratch(request: ScratchRequest, progress: Progress): WorkLeft {
  const { directory, group } = request;
  const found = kindOf(directory);
  if (found !== "none" && isScratchReady(request)) return fill(request, progress);
  provide(request, found);
  letAllWrite(request, found);
  if (group !== undefined) {
    if (found !== "none") return "walk";
    ownTop({ path: directory, group });
  }
  markReady(request);
  return fill(request, progress);
}

/** Goes on after the walk. If the filesystem has gone meanwhile it is mounted again: a Secret must not reach the disk. */
export function finishScratch(request: ScratchRequest, progress: Progress): WorkLeft {
  provide(request, kindOf(request.directory));
  markReady(request);
  return fill(request, progress);
}
