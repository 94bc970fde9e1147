/**
 * A container with Bidirectional propagation, or a person, may mount something inside a driver's volume. Drivers
 * unmount only what they made, and trip over the rest for ever, so the agent releases it.
 */

import { relative } from "node:path";
import { hasReason } from "../../../lib/errors.ts";
import { CsiError } from "../../../plugins/csi/driver.ts";
import type { Host } from "../../../plugins/host/host.ts";
import { isWithin } from "../../../plugins/host/layout.ts";
import { type MountEntry, MountTable } from "../../../plugins/host/mounts/mount-table.ts";
import type { ActualMount } from "../actual-state.ts";
import { isAtOneOf } from "./mounted-elsewhere.ts";

type Mounter = Pick<Host, "mountsWithin" | "isMountPoint" | "setPropagation" | "unmountAll">;

/** The places of the mounts inside a volume, relative to it. */
export async function innerMounts(host: Pick<Host, "mountsWithin">, path: string): Promise<string[]> {
  const mounts = await host.mountsWithin(path);
  return mounts.map(({ at }) => relative(path, at)).filter(Boolean);
}

/** Whether the driver has had its turn, is no longer at work, and left the volume mounted. */
export function driverGaveUp(error: unknown): boolean {
  if (error instanceof CsiError) return error.final;
  return hasReason(error, "FlexCallFailed", "StillMounted");
}

/** The mounts that an unmount of these may take along, themselves included. */
function copiesOf(ids: number[]): MountEntry[] {
  const { entries } = MountTable.read();
  const devices = new Map(entries.map(({ id, device }) => [id, device]));
  // An unmount reaches whatever is on the same directory of its parent's peers, which show the same filesystem.
  const keyOf = ({ device, root, parent }: MountEntry): string => `${device} ${root} ${devices.get(parent)}`;
  const keys = new Set(entries.filter(({ id }) => ids.includes(id)).map(keyOf));
  return entries.filter((entry) => keys.has(keyOf(entry)));
}

/**
 * Releases what was mounted inside a volume after its driver had set it up. `unwanted` are the places of the volume
 * that no pod needs: only if every copy is in one of those do the copies go too.
 */
export async function releaseStrays(host: Mounter, mount: ActualMount, unwanted: string[]): Promise<void> {
  const { path, driversMounts } = mount;
  if (!driversMounts) return;
  const mounts = await host.mountsWithin(path);
  const strays = mounts.filter(({ at }) => at !== path && !driversMounts.includes(relative(path, at)));
  const places = strays.map(({ at }) => at);
  // A covered mount cannot be reached to stop its propagation.
  if (strays.length === 0 || new Set(places).size < places.length) return;

  const copies = copiesOf(strays.map(({ id }) => id));
  if (!copies.every((copy) => isAtOneOf(unwanted, copy))) {
    if (!(await host.isMountPoint(path))) return;
    await host.setPropagation(path, "SLAVE");
  }
  const isAboveDrivers = (at: string): boolean => driversMounts.some((it) => isWithin(it, relative(path, at)));
  const deepestFirst = places.filter((at) => !isAboveDrivers(at)).sort((a, b) => b.length - a.length);
  for (const at of deepestFirst) await host.unmountAll(at);
}
