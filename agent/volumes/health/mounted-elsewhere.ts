/** A staged filesystem that someone has mounted elsewhere is not unstaged: its disk would be detached while in use. */
import { relative } from "node:path";
import { VolumeError } from "../../../lib/errors.ts";
import type { Host } from "../../../plugins/host/host.ts";
import type { Layout } from "../../../plugins/host/layout.ts";
import { type MountEntry, MountTable } from "../../../plugins/host/mounts/mount-table.ts";
import type { ActualDevice, ActualMount, ActualState } from "../actual-state.ts";

export const MOUNTED_ELSEWHERE = "MountedElsewhere";

type Reader = Pick<Host, "layout" | "mountsWithin">;

/** The places of these devices and mounts, without the root directory, which may be visible under several paths. */
export function placesOf(devices: ActualDevice[], mounts: ActualMount[], layout: Layout): string[] {
  const staged = devices.flatMap(({ path }) => /^.*(\/plugins\/kubernetes\.io.+)$/.exec(path ?? "")?.[1] ?? []);
  const ofPods = mounts
    .filter((mount) => !mount.unidentified)
    .flatMap((mount) => [layout.volume(mount), layout.subPaths(mount.podUid, mount.name)])
    .map((path) => `/${relative(layout.root, path)}`);
  return [...staged, ...ofPods];
}

/** Whether a mount is at or under one of `placesOf`, by whichever path to the root. */
export const isAtOneOf = (places: string[], { at }: MountEntry): boolean =>
  places.some((place) => `${at}/`.includes(`${place}/`));

/** A part of a whole filesystem counts. Of a directory only the same one does, since its disk stays anyway. */
const shows = (other: MountEntry, staged: MountEntry): boolean =>
  other.device === staged.device && (other.root === staged.root || staged.root === "/");

/** The mounts that show what is mounted at or under `path`, and belong to no volume of the node. */
async function referencesTo(path: string, actual: ActualState, host: Reader): Promise<MountEntry[]> {
  const ids = new Set((await host.mountsWithin(path)).map(({ id }) => id));
  if (ids.size === 0) return [];
  const places = placesOf(actual.devices(), actual.mounts(), host.layout);

  // The table is in order of age. A mount that was there first is what the driver mounted from, and will never go.
  const ours: MountEntry[] = [];
  const others: MountEntry[] = [];
  for (const entry of MountTable.read().entries) {
    if (ids.has(entry.id)) ours.push(entry);
    else if (ours.some((it) => shows(entry, it)) && !isAtOneOf(places, entry)) others.push(entry);
  }
  return others;
}

/** The mount points that keep a device in use, although no pod of this agent has it. */
export async function mountsElsewhere(device: ActualDevice, actual: ActualState, host: Reader): Promise<string[]> {
  const remembered = await Promise.all((device.inUseAt ?? []).map((path) => host.mountsWithin(path)));
  const references = device.path && !device.block ? await referencesTo(device.path, actual, host) : [];
  return [...new Set([...remembered.flat(), ...references].map(({ at }) => at))];
}

/**
 * A driver that does not stage mounts its disk straight into the pod. Once that mount has gone, nothing tells which
 * filesystem is the volume's, so its other mounts are noted first.
 */
export async function rememberMountsElsewhere(mount: ActualMount, actual: ActualState, host: Reader): Promise<void> {
  const before = actual.device(mount.volume);
  if (!before?.attachable || before.isMount || mount.block) return;
  const onDisk = (await referencesTo(mount.path, actual, host)).filter(({ source }) => source.startsWith("/dev/"));
  const device = actual.device(mount.volume);
  if (!device || onDisk.length === 0) return;
  const inUseAt = new Set([...(device.inUseAt ?? []), ...onDisk.map(({ at }) => at)]);
  actual.setDevice({ ...device, inUseAt: [...inUseAt] });
}

export function mountedElsewhere(device: ActualDevice, others: string[]): VolumeError {
  const advice = `When nothing needs that any more, run "umount ${others[0]}"`;
  return new VolumeError(
    MOUNTED_ELSEWHERE,
    `${device.path ?? device.name} is still mounted by other references, at ${others.join(", ")}, so it stays on the node. ${advice}`,
  );
}
