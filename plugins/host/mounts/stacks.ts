/** Releases mounts that lie on top of one another, without taking the upper one from other pods. */
import { VolumeError } from "../../../lib/errors.ts";
import { exec } from "../exec.ts";
import type { FoundMount } from "../tasks/locate.ts";
import { MountTable } from "./mount-table.ts";

const DEADLINE_MS = 30_000;
const UNCOVER_AND_REMOVE = 'while umount --lazy --no-canonicalize --internal-only "$1" 2>&-; do :; done; rm -d "$1"';

/** The places where one of the outermost `mounts` is covered, and may have a peer that is not among them. */
function sharedStacks(mounts: FoundMount[]): string[] {
  const ids = new Set(mounts.map(({ id }) => id));
  const covers = new Set(mounts.map(({ parent, at }) => `${parent} ${at}`));
  const covered = mounts.filter(({ id, parent, at }) => !ids.has(parent) && covers.has(`${id} ${at}`));
  if (covered.length === 0) return [];
  const { entries } = MountTable.read();
  const hasPeer = ({ id }: FoundMount): boolean => {
    const own = entries.find((entry) => entry.id === id);
    return entries.some(({ id: other, device, shared }) => shared && device === own?.device && !ids.has(other));
  };
  return covered.filter(hasPeer).map(({ at }) => at);
}

/**
 * A FUSE driver recovers by mounting over a dead mount, and the kernel puts the same cover on each of its peers.
 * Unmounting one cover takes them all, and no path reaches the covered mount to make it a slave first.
 *
 * So the mount point is removed from another mount namespace: the kernel then detaches what is on it here, and
 * propagates nothing. Returns whether there was such a stack.
 */
export async function detachSharedStacks(mounts: FoundMount[]): Promise<boolean> {
  const stacks = sharedStacks(mounts);
  for (const at of stacks) {
    const args = ["--mount", "--propagation=slave", "sh", "-c", UNCOVER_AND_REMOVE, "sh", at];
    const { status, stderr } = await exec("unshare", args, AbortSignal.timeout(DEADLINE_MS));
    if (status === 0) continue;
    const message = `the mounts on ${at} cannot be released without touching those of other pods: ${stderr.trim()}`;
    throw new VolumeError("MountBusy", message);
  }
  return stacks.length > 0;
}
