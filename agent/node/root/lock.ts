import {
  closeSync,
  constants,
  existsSync,
  ftruncateSync,
  lstatSync,
  mkdirSync,
  openSync,
  readFileSync,
  readlinkSync,
  writeFileSync,
} from "node:fs";
import { dirname } from "node:path";
import { hasCode } from "../../../lib/errors.ts";
import type { Layout } from "../../../plugins/host/layout.ts";
import { flock } from "../../../plugins/host/libc.ts";

const LOCK_EXCLUSIVE_AT_ONCE = 2 | 4;

/** What such a link leads to is most often on a disk that has not been mounted, so it is not made. */
function refuseDanglingLink(path: string): void {
  if (existsSync(path)) return;
  if (lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink()) {
    throw new Error(`${path} is a symlink to ${readlinkSync(path)}, which does not exist. Mount its disk, or make it`);
  }
  refuseDanglingLink(dirname(path));
}

/** Keeps other agents off. The kernel lets go when the process ends, however it ends. Returns how to let go sooner. */
export function lockRoot(layout: Layout): () => void {
  for (const path of [layout.pods, layout.plugins, layout.own("volumes")]) refuseDanglingLink(path);
  mkdirSync(dirname(layout.root), { recursive: true });
  mkdirSync(layout.root, { recursive: true, mode: 0o750 });
  mkdirSync(layout.own(), { recursive: true, mode: 0o700 });
  const fd = openSync(layout.own("lock"), constants.O_CREAT | constants.O_RDWR, 0o600);
  try {
    flock(layout.root, fd, LOCK_EXCLUSIVE_AT_ONCE);
  } catch (error) {
    const holder = readFileSync(fd, "utf8").trim();
    closeSync(fd);
    throw hasCode(error, "EAGAIN")
      ? new Error(`${layout.root} is locked by another volumelet${holder && `, process ${holder}`}`)
      : error;
  }
  try {
    ftruncateSync(fd);
    writeFileSync(fd, `${process.pid}\n`);
  } catch {
    // The disk is full. The lock holds without the number.
  }
  return () => closeSync(fd);
}
