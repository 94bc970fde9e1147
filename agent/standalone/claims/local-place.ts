/**
 * Where the data of a directory claim is. It belongs under the root, but records of format 1 name an absolute path,
 * and the release that wrote them went on using that path after the root was copied elsewhere.
 */
import { lstatSync, readdirSync, readFileSync, readlinkSync, type Stats, statSync } from "node:fs";
import { basename, join } from "node:path";
import { hasCode, messageOf } from "../../../lib/errors.ts";
import type { Problem } from "../../../lib/problem.ts";
import { MountTable } from "../../../plugins/host/mounts/mount-table.ts";

/** Comparing holds up the agent's start. Larger trees are left to a person. */
const MAX_COMPARED = { files: 2000, bytes: 32 << 20 };

/** The data is in neither place, so deleting the claim loses nothing. */
export const DATA_MISSING = "ClaimDataMissing";

function lookAt(path: string): Stats | undefined {
  try {
    return statSync(path);
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR")) return undefined;
    throw error;
  }
}

function areEqualTrees(one: string, other: string, budget: typeof MAX_COMPARED): boolean {
  const stats = lstatSync(one);
  const twin = lstatSync(other, { throwIfNoEntry: false });
  budget.files--;
  if (budget.files < 0 || stats.mode !== twin?.mode || stats.uid !== twin.uid || stats.gid !== twin.gid) return false;
  if (stats.isSymbolicLink()) return readlinkSync(one) === readlinkSync(other);
  if (stats.isDirectory()) {
    const names = readdirSync(one);
    if (names.length !== readdirSync(other).length) return false;
    return names.every((name) => areEqualTrees(join(one, name), join(other, name), budget));
  }
  if (!stats.isFile()) return true;
  budget.bytes -= stats.size;
  return budget.bytes >= 0 && stats.size === twin.size && readFileSync(one).equals(readFileSync(other));
}

/** Whether leaving `former` for `own` loses no write: they hold the same, and no pod is there to write more. */
export function isExactCopy(former: string, own: string): boolean {
  if (MountTable.read().entries.some(({ root }) => root.split("/").includes(basename(former)))) return false;
  try {
    return areEqualTrees(former, own, { ...MAX_COMPARED });
  } catch {
    return false;
  }
}

/** Why `own` cannot be taken to hold the data that was recorded at `former`, if it cannot. */
export function doubtAbout(former: string, own: string): Problem | undefined {
  if (former === own) return undefined;
  let there: Stats | undefined;
  let here: Stats | undefined;
  try {
    there = lookAt(former);
    here = lookAt(own);
  } catch (error) {
    return { reason: "ClaimDataInDoubt", message: `its data is at ${former} or at ${own}: ${messageOf(error)}` };
  }
  if (!there && !here) {
    const message = `its data is neither at ${former}, where it was recorded, nor at ${own}. Restore it to the second`;
    return { reason: DATA_MISSING, message };
  }
  if (!here) {
    const message = `its data is at ${former}, outside this root directory. Stop its pods, and move it to ${own}`;
    return { reason: "ClaimDataElsewhere", message };
  }
  // An empty directory is no proof either: the last write to it may have been a deletion.
  if (!there || (there.dev === here.dev && there.ino === here.ino)) return undefined;
  return {
    reason: "ClaimDataInDoubt",
    message:
      `its data is both at ${former}, where it was recorded, and at ${own}, and either may be the newer. ` +
      "Stop its pods, see that the second has the right data, and then rename or remove the first",
  };
}
