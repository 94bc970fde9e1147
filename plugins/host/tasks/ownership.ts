import { constants, type Dirent, openSync } from "node:fs";
import { AT, changeMode, closing, fchownat, groupAndMode, type Name, O_PATH, openAt, RESOLVE } from "../libc.ts";
import { type Progress, walk } from "./walk.ts";

/** What `fsGroup` asks of a volume. */
export interface Ownership {
  group: number;
  policy: "Always" | "OnRootMismatch";
}

interface OwnershipRequest extends Ownership {
  path: string;
  /** Gives up after this long. */
  withinMs?: number;
  /** Does only one of several parts of the tree, or only its top directory, which no part includes. */
  share?: { index: number; of: number } | "top";
}

type Found = ReturnType<typeof groupAndMode>;

const SETGID = 0o2000;
const KEEP_OWNER = -1;
/** Trees are shared out by the names at this depth, and by those of the files above it. */
const SHARE_DEPTH = 2;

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
  if (found.gid !== group) fchownat(name, fd, "", KEEP_OWNER, group, AT.EMPTY_PATH);
  if (!keepsMode && !is(constants.S_IFLNK, found)) changeMode(fd, modeFor(found));
  return true;
}

function hashOf(name: Name): number {
  const text = name.toString("latin1");
  let sum = 0;
  for (let index = 0; index < text.length; index++) sum = (Math.imul(sum, 31) + text.charCodeAt(index)) >>> 0;
  return sum;
}

/**
 * Gives a tree to a group, and tells whether it got to the end. The top is changed last, so that `OnRootMismatch`
 * finishes a walk that was cut short.
 */
export function setOwnership({ path, group, policy, withinMs, share }: OwnershipRequest, progress: Progress): boolean {
  return closing(openSync(path, O_PATH), (top) => {
    const found = groupAndMode(top, "", AT.EMPTY_PATH);
    if (policy === "OnRootMismatch" && isRight(found, group)) return true;
    const deadline = performance.now() + (withinMs ?? Number.POSITIVE_INFINITY);
    let late = false;
    if (is(constants.S_IFDIR, found) && share !== "top") {
      const skips = (entry: Dirent<Name>, depth: number): boolean => {
        late ||= withinMs !== undefined && performance.now() > deadline;
        const decides = depth === SHARE_DEPTH || (depth < SHARE_DEPTH && !entry.isDirectory());
        return late || (!!share && decides && hashOf(entry.name) % share.of !== share.index);
      };
      let lastWasWrong = false;
      const file = (parent: number, name: Name): void => {
        // The look by name changes nothing and asks no server. It is left out while files turn out to be wrong anyway.
        if (!lastWasWrong && isRight(groupAndMode(parent, name, AT.DONT_SYNC), group)) return;
        // A change goes through a descriptor that crosses no mount.
        lastWasWrong = closing(openAt(parent, name, RESOLVE.NO_XDEV), (fd) => correct(fd, path, group));
      };
      walk(
        top,
        { skips, file, directory: (_parent, _name, fd) => correct(fd, path, group), mount: () => {} },
        progress,
      );
    }
    if (!late && typeof share !== "object") correct(top, path, group);
    return !late;
  });
}
