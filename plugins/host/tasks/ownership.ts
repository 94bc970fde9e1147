import { constants, openSync } from "node:fs";
import { join } from "node:path";
import { hasCode } from "../../../lib/errors.ts";
import {
  AT,
  changeMode,
  closing,
  fchownat,
  groupAndMode,
  type Name,
  O_PATH,
  openAt,
  RESOLVE,
  STRICTLY,
} from "../libc.ts";
import { addMissed, type Missed } from "../ownership/missed-files.ts";
import { type Progress, walk } from "./walk.ts";

/** What `fsGroup` asks of a volume. */
export interface Ownership {
  group: number;
  policy: "Always" | "OnRootMismatch";
}

/** A part of the work on a tree. */
interface Slice {
  top: string;
  group: number;
  /** Relative to the top, which is ".". */
  directories: string[];
  /** After this long, no further directory is begun. */
  forMs: number;
}

/** As under the kubelet, a file that cannot be changed does not keep the pod from starting. A mount that died does. */
function missedAt(path: string, error: unknown): Missed {
  const { code } = error as { code?: string };
  if (code === undefined || hasCode(error, "ENOTCONN", "ECONNABORTED")) throw error;
  return { count: 1, path, code };
}

type Found = ReturnType<typeof groupAndMode>;

const SETGID = 0o2000;
const KEEP_OWNER = -1;
/** The path of a deeper directory may be too long to open in one call, so it is not put off. */
const DEEPEST_PUT_OFF = 2048;

const is = (type: number, { mode }: Found): boolean => (mode & constants.S_IFMT) === type;

/** The kubelet's rule: owner and group may read and write; directories pass the group on. */
function modeFor(found: Found): number {
  return (found.mode & 0o7777) | 0o660 | (is(constants.S_IFDIR, found) ? SETGID | 0o110 : 0);
}

function isRight(found: Found, group: number): boolean {
  return found.gid === group && (is(constants.S_IFLNK, found) || (found.mode & 0o7777) === modeFor(found));
}

/** Tells whether there was anything to correct. */
function correct(fd: number, name: string, group: number): boolean {
  const found = groupAndMode(fd, "", AT.EMPTY_PATH);
  if (isRight(found, group)) return false;
  // A chown clears the setuid and setgid bits of a file, so those are put back.
  const keepsMode = (found.mode & 0o7777) === modeFor(found) && (found.mode & 0o6000) === 0;
  try {
    if (found.gid !== group) fchownat(name, fd, "", KEEP_OWNER, group, AT.EMPTY_PATH);
  } finally {
    // A squashed root may not give its files away, but may still change their modes, as the kubelet then does.
    if (!keepsMode && !is(constants.S_IFLNK, found)) changeMode(fd, modeFor(found));
  }
  return true;
}

/** Whether the top of a tree is as it would be after a walk. */
export function hasOwnership({ path, group }: { path: string; group: number }): boolean {
  return closing(openSync(path, O_PATH), (top) => isRight(groupAndMode(top, "", AT.EMPTY_PATH), group));
}

export function ownTop({ path, group }: { path: string; group: number }): Missed | undefined {
  return closing(openSync(path, O_PATH), (top) => {
    try {
      correct(top, path, group);
      return undefined;
    } catch (error) {
      return missedAt(path, error);
    }
  });
}

/** Gives directories and what is in them to a group, but never the top itself. Returns those that it did not get to. */
export function ownSlice(
  { top, group, directories, forMs }: Slice,
  progress: Progress,
): { rest: string[]; files: number; missed?: Missed } {
  const deadline = performance.now() + forMs;
  const rest: string[] = [];
  let files = 0;
  let lastWasWrong = false;
  let missed: Missed | undefined;
  const miss = (path: string, error: unknown): void => {
    missed = addMissed(missed, missedAt(join(top, path), error));
  };
  const file = (parent: number, name: Name): void => {
    files++;
    // The look by name changes nothing and asks no server. It is left out while files turn out to be wrong anyway.
    if (!lastWasWrong && isRight(groupAndMode(parent, name, AT.DONT_SYNC), group)) return;
    // A change goes through a descriptor that crosses no mount.
    lastWasWrong = closing(openAt(parent, name, RESOLVE.NO_XDEV), (fd) => correct(fd, top, group));
  };
  const own = (directory: string, fd: number): void => {
    const putsOff = (pathOf: () => string | undefined): boolean => {
      const path = performance.now() > deadline ? pathOf() : undefined;
      if (path === undefined || directory.length + path.length > DEEPEST_PUT_OFF) return false;
      rest.push(`${directory}/${path}`);
      return true;
    };
    const failed = (path: string, error: unknown): void => miss(join(directory, path), error);
    if (is(constants.S_IFDIR, groupAndMode(fd, "", AT.EMPTY_PATH)))
      walk(
        fd,
        { putsOff, file, failed, directory: (_parent, _name, it) => correct(it, top, group), mount: () => {} },
        progress,
      );
    if (directory !== ".") correct(fd, top, group);
  };
  closing(openSync(top, O_PATH), (anchor) => {
    for (const [index, directory] of directories.entries()) {
      try {
        if (index > 0 && performance.now() > deadline) rest.push(directory);
        else if (directory === ".") own(directory, anchor);
        else {
          const fd = openIfInTree(anchor, directory);
          if (fd !== undefined) closing(fd, (it) => own(directory, it));
        }
      } catch (error) {
        miss(directory, error);
      }
    }
  });
  return { rest, files, missed };
}

/** Since it was listed, a directory may have gone, or a link or a mount may have come to stand in its way. */
function openIfInTree(top: number, path: string): number | undefined {
  try {
    return openAt(top, path, STRICTLY);
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR", "ELOOP", "EXDEV")) return undefined;
    throw error;
  }
}
