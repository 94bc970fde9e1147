import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { isWithin } from "../../../plugins/host/layout.ts";

export interface Holder {
  pid: number;
  command: string;
  /** Its working directory, its root, its program or an open file. */
  how: string;
  path: string;
}

function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    // The process has ended meanwhile.
    return undefined;
  }
}

/** The processes that keep a mount busy. Only their links in /proc are read, so a dead mount is not touched. */
export function holdersOf(mount: string): Holder[] {
  return readdirSync("/proc")
    .filter((name) => /^\d+$/.test(name))
    .flatMap((pid) => {
      const files = (attempt(() => readdirSync(`/proc/${pid}/fd`)) ?? []).map((fd) => [`fd/${fd}`, "an open file"]);
      const links = [["cwd", "its working directory"], ["root", "its root"], ["exe", "its program"], ...files];
      const held = links
        .map(([link, how = ""]) => ({ how, path: attempt(() => readlinkSync(`/proc/${pid}/${link}`)) ?? "" }))
        .find(({ path }) => isWithin(path, mount));
      return held
        ? { pid: Number(pid), command: attempt(() => readFileSync(`/proc/${pid}/comm`, "utf8").trim()) ?? "?", ...held }
        : [];
    });
}
