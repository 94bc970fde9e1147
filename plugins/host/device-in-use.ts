import { constants } from "node:fs";
import { open } from "node:fs/promises";
import { hasCode } from "../errors.ts";

/**
 * Whether a block device is mounted or otherwise claimed. The kernel then refuses an exclusive open, which also shows
 * what the mount table does not: a mount in another namespace, or one that was unmounted lazily.
 */
export async function isDeviceInUse(device: string): Promise<boolean> {
  if (!device.startsWith("/dev/")) return false;
  try {
    const file = await open(device, constants.O_RDONLY | constants.O_EXCL | constants.O_NONBLOCK);
    await file.close();
    return false;
  } catch (error) {
    return hasCode(error, "EBUSY");
  }
}
