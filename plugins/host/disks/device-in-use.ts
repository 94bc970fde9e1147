import { constants } from "node:fs";
import { open, realpath } from "node:fs/promises";
import { hasCode } from "../../../lib/errors.ts";
import { MountTable } from "../mounts/mount-table.ts";

/**
 * Whether a block device is in a use that the mount table does not show: a mount in another namespace, or one that was
 * unmounted lazily. The kernel then refuses an exclusive open. A mount that the table shows is for the caller to judge,
 * since it may be the one that the volume was bound from, which never goes.
 */
export async function isDeviceInUse(device: string): Promise<boolean> {
  if (!device.startsWith("/dev/")) return false;
  try {
    const file = await open(device, constants.O_RDONLY | constants.O_EXCL | constants.O_NONBLOCK);
    await file.close();
    return false;
  } catch (error) {
    return hasCode(error, "EBUSY") && !(await isInMountTable(device));
  }
}

async function isInMountTable(device: string): Promise<boolean> {
  const sources = new Set(MountTable.read().entries.map(({ source }) => source));
  const disks = [...sources].filter((source) => source.startsWith("/dev/"));
  const resolved = await Promise.all(disks.map((disk) => realpath(disk).catch(() => disk)));
  return resolved.includes(await realpath(device));
}
