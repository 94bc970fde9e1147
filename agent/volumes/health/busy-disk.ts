/**
 * A disk that is in use where the node's mount table does not show it is not detached.
 *
 * The kernel is asked only when the volume's mount points have been removed. That takes the volume out of every
 * container that merely has a copy of the node's mounts, so what still holds the disk was mounted on purpose.
 */
import { VolumeError } from "../../../lib/errors.ts";
import { isDeviceInUse } from "../../../plugins/host/disks/device-in-use.ts";
import type { Host } from "../../../plugins/host/host.ts";
import { MountTable } from "../../../plugins/host/mounts/mount-table.ts";
import type { VolumePlugin } from "../../../plugins/plugin.ts";
import type { ActualDevice, ActualState } from "../actual-state.ts";

/** A CSI driver never names its disk, so that is noted from a mount at or under `path`, before the mount goes. */
export async function rememberDisk(
  { volume, path }: { volume: string; path?: string },
  actual: ActualState,
  host: Pick<Host, "mountsWithin">,
): Promise<void> {
  const before = actual.device(volume);
  if (!path || before?.attach !== "attached" || before.block || !before.handle.driver) return;
  const [found] = await host.mountsWithin(path);
  // The disk of a mere directory may serve other volumes, and stay mounted in the driver's container.
  if (found?.root !== "/") return;
  const mount = MountTable.read().entries.find(({ id }) => id === found.id);
  if (!mount?.source.startsWith("/dev/")) return;
  const device = actual.device(volume);
  if (device) actual.setDevice({ ...device, disk: mount.source });
}

export async function expectIdleDisk(device: ActualDevice, plugin: VolumePlugin): Promise<void> {
  // After a reboot the name may be another disk's.
  if (device.attach !== "attached") return;
  const disk = plugin.blockDevice?.(device) ?? device.disk;
  if (!disk || !(await isDeviceInUse(disk))) return;
  const message = `${disk} is still in use, so it is not detached. It may be mounted in another mount namespace`;
  throw new VolumeError("DeviceInUse", message);
}
