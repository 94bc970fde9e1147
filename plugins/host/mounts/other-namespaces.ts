import { readdir, readFile, readlink } from "node:fs/promises";
import { MountTable } from "./mount-table.ts";

/** Whether any process has a mount at `path`, in whichever mount namespace. It reads all of /proc, so it is for rare cases. */
export async function isMountedInAnyNamespace(path: string): Promise<boolean> {
  const seen = new Set<string>();
  const pids = (await readdir("/proc")).filter((name) => /^\d+$/.test(name));
  for (const pid of pids) {
    // A process may end at any moment.
    const namespace = await readlink(`/proc/${pid}/ns/mnt`).catch(() => undefined);
    if (!namespace || seen.has(namespace)) continue;
    const text = await readFile(`/proc/${pid}/mountinfo`, "utf8").catch(() => "");
    if (new MountTable(text).near(path).at(path)) return true;
    if (text) seen.add(namespace);
  }
  return false;
}
