import { fstatSync, openSync } from "node:fs";
import { closing, O_PATH, openAt, RESOLVE } from "../libc.ts";
import { filesystemUsage, type Usage } from "./files.ts";
import { type Progress, walk } from "./walk.ts";

/** What a directory takes up on a filesystem that it shares, counted as `du -x` does. */
export function directoryUsage(path: string, progress: Progress): Usage {
  const usage = { ...filesystemUsage(path), usedBytes: 0, inodesUsed: 0 };
  const linked = new Set<number>();
  const count = (fd: number): void => {
    const stats = fstatSync(fd);
    if (linked.has(stats.ino)) return;
    if (stats.nlink > 1 && !stats.isDirectory()) linked.add(stats.ino);
    usage.usedBytes += stats.blocks * 512;
    usage.inodesUsed += 1;
  };
  closing(openSync(path, O_PATH), (top) => {
    walk(
      top,
      {
        file: (parent, name) => closing(openAt(parent, name, RESOLVE.NO_XDEV), count),
        directory: (_parent, _name, fd) => count(fd),
        mount: () => {},
      },
      progress,
    );
    count(top);
  });
  return usage;
}
