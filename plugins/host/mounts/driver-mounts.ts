/** What a driver has mounted is the driver's to unmount. CSI and flexVolume share these ways of keeping to that. */
import { VolumeError } from "../../../lib/errors.ts";
import type { Host } from "../host.ts";

/**
 * Releases a mount whose daemon has died, once its driver has had its turn and left it. Many drivers trip over one,
 * and none can use it. No container may be running on it.
 */
export async function releaseIfDead(host: Host, path: string): Promise<void> {
  // One that merely does not answer may yet come back.
  const condition = await host.conditionOf(path).catch(() => undefined);
  if (condition === "stale") await host.unmountAll(path);
}

/** Removes a directory that was made for a driver. False if the driver has put something in it, on it or in its place. */
export async function removeIfUnused(host: Host, path: string): Promise<boolean> {
  const kind = await host.kindOf(path);
  return kind === "none" || (kind === "directory" && (await host.removeIfEmpty(path)));
}

/** Believes the mount table rather than the driver. `report` is what the driver said. */
export async function expectUnmounted(host: Host, path: string, report: string): Promise<void> {
  const [left] = await host.mountsWithin(path);
  if (left) throw new VolumeError("StillMounted", `${report}, but ${left.at} is still mounted, so nothing is removed`);
}

/** Adds to a failed teardown's message a mount inside the volume. If the driver did not make it, it is the likely cause. */
export async function nameInnerMount(host: Host, path: string, error: VolumeError): Promise<void> {
  const inner = (await host.mountsWithin(path)).find(({ at }) => at !== path);
  if (inner) error.message += `. ${inner.at} is mounted inside the volume, and is left alone`;
}

/** The pod would write to the node's disk, in the belief that it is the volume. */
export const nothingPublished = (driver: string, path: string): VolumeError =>
  new VolumeError(
    "NothingPublished",
    `${driver} reported success, but put nothing at ${path}. It must see that path, and its mounts must reach the node`,
  );
