import { closeSync, type Dirent, readdirSync } from "node:fs";
import { hasCode } from "../../../lib/errors.ts";
import { type Name, openAt, pathOf, RESOLVE } from "../libc.ts";

/** Tells the pool that a long task is alive, with the number of files done. */
export type Progress = (files: number) => void;

export interface Visitor {
  /** Anything but a directory. */
  file(parent: number, name: Name): void;
  /** A directory, after all that is in it. */
  directory(parent: number, name: Name, fd: number): void;
  /** A mount point, which is not entered. The path is relative to the top. */
  mount(path: string): void;
  /** A step failed, at this path from the top. Unless this throws, the walk goes on. Without it the walk ends. */
  failed?(path: string, error: unknown): void;
  /** Whether to leave a directory for later. `pathOf` gives its path from the top, if that is ASCII. */
  putsOff?(pathOf: () => string | undefined): boolean;
}

interface Level {
  fd: number;
  name: Name;
  entries: Dirent<Name>[];
}

const REPORT_EVERY = 200;

const isAscii = (name: string): boolean => !/[^\0-\x7f]/.test(name);

const asciiPath = (steps: { name: Name }[]): string | undefined =>
  steps.every(({ name }) => typeof name === "string") ? steps.map(({ name }) => name).join("/") : undefined;

/** ASCII names come as strings, which cost far less than Buffers. */
function list(fd: number): Dirent<Name>[] {
  try {
    const entries = readdirSync(pathOf(fd), { withFileTypes: true, encoding: "latin1" });
    if (entries.every(({ name }) => isAscii(name))) return entries;
  } catch {
    // Where a filesystem gives no types, Node looks each name up, and misses one that it has decoded wrongly.
  }
  return readdirSync(pathOf(fd), { withFileTypes: true, encoding: "buffer" }).map((entry: Dirent<Name>) =>
    isAscii(entry.name.toString("latin1")) ? Object.assign(entry, { name: entry.name.toString() }) : entry,
  );
}

/**
 * Visits what is under the directory `top`, children first.
 *
 * Every step is one name under an open descriptor, and the kernel refuses to cross a mount. So the walk stays in
 * the tree even while someone swaps a directory for a symlink or mounts over it. Files may vanish meanwhile.
 */
export function walk(top: number, visitor: Visitor, progress: Progress): void {
  const stack: Level[] = [{ fd: top, name: "", entries: list(top) }];
  let files = 0;
  try {
    for (let level = stack.at(-1); level; level = stack.at(-1)) {
      const entry = level.entries.pop();
      const depth = stack.length;
      if (++files % REPORT_EVERY === 0) progress(files);
      if (entry?.isDirectory() && visitor.putsOff?.(() => asciiPath([...stack.slice(1), entry]))) continue;
      try {
        if (entry?.isDirectory()) {
          const child: Level = { fd: openAt(level.fd, entry.name, RESOLVE.NO_XDEV), name: entry.name, entries: [] };
          stack.push(child);
          child.entries = list(child.fd);
        } else if (entry) visitor.file(level.fd, entry.name);
        else if (!leave(stack, visitor)) return;
      } catch (error) {
        if (hasCode(error, "ENOENT")) continue;
        const path = stack.slice(1, depth).map((it) => it.name);
        // A directory that was left is no longer on the stack.
        path.push((entry ?? level).name);
        if (entry && hasCode(error, "EXDEV", "EBUSY")) visitor.mount(path.join("/"));
        else if (visitor.failed) visitor.failed(path.join("/"), error);
        else throw error;
      }
    }
  } finally {
    for (const level of stack.slice(1)) closeSync(level.fd);
  }
}

function leave(stack: Level[], visitor: Visitor): boolean {
  const [parent, level] = stack.slice(-2);
  if (!parent || !level) return false;
  stack.pop();
  try {
    visitor.directory(parent.fd, level.name, level.fd);
  } finally {
    closeSync(level.fd);
  }
  return true;
}
