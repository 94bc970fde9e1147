/** A staged filesystem that someone has mounted elsewhere is not unstaged: its disk would be detached while in use. */
import { relative } from "node:path";
import { VolumeError } from "../../plugins/errors.ts";
import type { Host } from "../../plugins/host/host.ts";
import { type MountEntry, MountTable } from "../../plugins/host/mount-table.ts";
import type { Layout } from "../../plugins/layout.ts";
import type { ActualDevice, ActualState } from "./actual-state.ts";

export const MOUNTED_ELSEWHERE = "MountedElsewhere";

/** The places of the node's volumes, without the root directory, which may be visible under several paths. */
function ownPlaces(actual: ActualState, layout: Layout): string[] {
  const staged = actual
    .devices()
    .flatMap(({ path }) => /^.*(\/plugins\/kubernetes\.io.+)$/.exec(path ?? "")?.[1] ?? []);
  const ofPods = actual
    .mounts()
    .filter((mount) => !mount.unidentified)
    .flatMap((mount) => [layout.volume(mount), layout.subPaths(mount.podUid, mount.name)])
    .map((path) => `/${relative(layout.root, path)}`);
  return [...staged, ...ofPods];
}

/** A part of a whole filesystem counts. Of a directory only the same one does, since its disk stays anyway. */
const shows = (other: MountEntry, staged: MountEntry): boolean =>
  other.device === staged.device && (other.root === staged.root || staged.root === "/");

/** The mount points that keep a device in use, although no pod of this agent has it. */
export async function mountsElsewhere(
  device: ActualDevice,
  actual: ActualState,
  host: Pick<Host, "layout" | "mountsWithin">,
): Promise<string[]> {
  const underOtherRoot = await Promise.all((device.inUseAt ?? []).map((path) => host.mountsWithin(path)));
  const references = await otherReferences(device, actual, host);
  return [...new Set([...underOtherRoot.flat().map(({ at }) => at), ...references])];
}

/** The mount points that show a device's filesystem, and belong neither to it nor to another volume. */
async function otherReferences(
  device: ActualDevice,
  actual: ActualState,
  host: Pick<Host, "layout" | "mountsWithin">,
): Promise<string[]> {
  if (!device.path || device.block) return [];
  const ids = new Set((await host.mountsWithin(device.path)).map(({ id }) => id));
  if (ids.size === 0) return [];
  const places = ownPlaces(actual, host.layout);
  const isOwn = ({ at }: MountEntry): boolean => places.some((place) => `${at}/`.includes(`${place}/`));

  // The table is in order of age. A mount that was there first is what the driver staged from, and will never go.
  const staged: MountEntry[] = [];
  const others: string[] = [];
  for (const entry of MountTable.read().entries) {
    if (ids.has(entry.id)) staged.push(entry);
    else if (staged.some((it) => shows(entry, it)) && !isOwn(entry)) others.push(entry.at);
  }
  return others;
}

export function mountedElsewhere(device: ActualDevice, others: string[]): VolumeError {
  const advice = `When nothing needs that any more, run "umount ${others[0]}"`;
  return new VolumeError(
    MOUNTED_ELSEWHERE,
    `${device.path ?? device.name} is still mounted by other references, at ${others.join(", ")}, so it stays on the node. ${advice}`,
  );
}
