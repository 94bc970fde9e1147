/**
 * Files under a mount point keep its driver from removing it, for ever. A backup that was taken across live mounts
 * puts them there, and so does a pod that wrote while its volume was not mounted.
 *
 * A directory that the driver has just tried to remove is one that it does not want, so that one is emptied, and no
 * other: beside its mount point a driver may keep a file that it needs.
 */
import { join } from "node:path";
import type { Host } from "../host/host.ts";
import { isMountedInAnyNamespace } from "../host/mounts/other-namespaces.ts";

/** A target or a staging path. */
export interface DriversPlace {
  path: string;
  /** Whose files may be directly in it, once nothing is mounted there. An inline volume's may be secrets. */
  filesOf: "a persistent volume" | "an inline volume" | "the driver";
}

const NOT_EMPTY = /directory not empty|ENOTEMPTY/i;

/** The directory that the driver could not remove. Some drivers mount one level below the path that they are given. */
function blockedDirectory({ path, filesOf }: DriversPlace, complaint: string): string | undefined {
  if (!NOT_EMPTY.test(complaint)) return undefined;
  if (filesOf !== "the driver") return path;
  const [, afterPath = ""] = complaint.split(`${path}/`);
  const name = /^\w[^\s/:'"]*(?=[\s:'"]|$)/.exec(afterPath)?.[0];
  return name && join(path, name);
}

/** After a teardown that failed with `complaint`: clears the way for the driver's next attempt. */
export async function clearBlockingFiles(host: Host, place: DriversPlace, complaint: string): Promise<void> {
  const directory = blockedDirectory(place, complaint);
  if (!directory || (await host.mountsWithin(place.path)).length > 0) return;
  if ((await host.kindOf(directory)) !== "directory" || (await isMountedInAnyNamespace(directory))) return;
  if (place.filesOf === "an inline volume") await host.removeTree(directory);
  else await host.removeMountPoint(directory);
  // A driver that finds no directory may take the rest of its work for done.
  await host.makeDirectory(directory);
}
