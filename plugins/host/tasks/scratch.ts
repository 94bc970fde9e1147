import { chmodSync, fchmodSync, mkdirSync, openSync, unlinkSync } from "node:fs";
import { dirname } from "node:path";
import { hasCode } from "../../../lib/errors.ts";
import { closing } from "../libc.ts";
import { type Projection, project } from "./atomic-directory.ts";
import { makeDirectory } from "./files.ts";
import { kindOf } from "./locate.ts";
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
  /** What it holds has been given to the group. */
  walked?: boolean;
}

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

/** Makes a directory that all may write to, unless it is ready. */
function makeReady(request: ScratchRequest): boolean {
  const { directory, readyFile, medium, group } = request;
  const kind = kindOf(directory);
  if (kind !== "none" && isScratchReady(request)) return true;
  const marksAreNew = mkdirSync(dirname(readyFile), { recursive: true, mode: 0o750 }) !== undefined;
  if (!marksAreNew && kindOf(readyFile) !== "none") unlinkSync(readyFile);
  if (kind !== "mount") makeDirectory({ path: directory, mode: 0o777, parents: 0o755 });
  if (kind !== "mount" && medium) mountMedium(directory, medium);
  // A tmpfs is writable by all from the start, and sticky, as it is under the kubelet.
  if (!request.walked && (medium ? medium.type !== "tmpfs" : kind !== "none")) chmodSync(directory, 0o777);
  if (group !== undefined && !request.walked) {
    if (kind !== "none") return false;
    ownTop({ path: directory, group });
  }
  closing(openSync(readyFile, "w"), (fd) => fchmodSync(fd, 0o644));
  return true;
}

/**
 * Tells what is left to do, if anything: a walk that gives a directory which was there to the group, and may take
 * long; or the removal of the files that the new ones replace.
 */
export function setUpScratch(request: ScratchRequest, progress: Progress): "walk" | "removal" | undefined {
  const { directory, files, group, mountPoints } = request;
  if (!makeReady(request)) return "walk";
  return files && project({ directory, files, group, mountPoints }, progress) ? "removal" : undefined;
}
