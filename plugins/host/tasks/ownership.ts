import { chmodSync, fstatSync, openSync, type Stats } from "node:fs";
import { AT, closing, fchownat, O_PATH, openAt, pathOf, RESOLVE } from "../libc.ts";
import { type Progress, walk } from "./walk.ts";

/** What `fsGroup` asks of a volume. */
export interface Ownership {
  group: number;
  policy: "Always" | "OnRootMismatch";
}

const SETGID = 0o2000;
const KEEP_OWNER = -1;

/** The kubelet's rule: owner and group may read and write; directories pass the group on. */
function modeFor(stats: Stats): number {
  return (stats.mode & 0o7777) | 0o660 | (stats.isDirectory() ? SETGID | 0o110 : 0);
}

function isRight(stats: Stats, group: number): boolean {
  return stats.gid === group && (stats.isSymbolicLink() || (stats.mode & 0o7777) === modeFor(stats));
}

function correct(fd: number, name: string, group: number): void {
  const stats = fstatSync(fd);
  if (isRight(stats, group)) return;
  if (stats.gid !== group) fchownat(name, fd, "", KEEP_OWNER, group, AT.EMPTY_PATH);
  // After the chown, which clears the setuid and setgid bits.
  if (!stats.isSymbolicLink()) chmodSync(pathOf(fd), modeFor(stats));
}

/** Gives a tree to a group. The top is changed last, so that `OnRootMismatch` finishes a walk that was cut short. */
export function setOwnership({ path, group, policy }: Ownership & { path: string }, progress: Progress): void {
  closing(openSync(path, O_PATH), (top) => {
    const stats = fstatSync(top);
    if (policy === "OnRootMismatch" && isRight(stats, group)) return;
    if (stats.isDirectory()) {
      walk(
        top,
        {
          file: (parent, name) => closing(openAt(parent, name, RESOLVE.NO_XDEV), (fd) => correct(fd, path, group)),
          directory: (_parent, _name, fd) => correct(fd, path, group),
          mount: () => {},
        },
        progress,
      );
    }
    correct(top, path, group);
  });
}
