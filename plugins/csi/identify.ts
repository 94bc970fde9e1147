/** Recognises CSI volumes that have no record of volumelet's, from the kubelet's files and the mount table. */
import { readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { hasCode } from "../../lib/errors.ts";
import type { Layout, MountPlace } from "../host/layout.ts";
import type { MountTable } from "../host/mounts/mount-table.ts";
import type { DeviceRef, Identity } from "../plugin.ts";
import { type CsiPaths, readVolumeData, VOLUME_DATA } from "./paths.ts";

type Device = DeviceRef & { attach: boolean };

/** Drivers keep files and sockets among these directories. Such an entry holds nothing. */
function namesUnder(directory: string): string[] {
  try {
    return readdirSync(directory);
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR")) return [];
    throw error;
  }
}

/** No file says whether a volume was attached. Taking it to be keeps it in `volumesInUse`, which is the safe side. */
function deviceAt(dataFile: string, { path, block, name }: { path: string; block: boolean; name?: string }): Device[] {
  const data = readVolumeData(dataFile);
  if (!data) return [];
  const { driverName: driver, volumeHandle: id } = data;
  return [{ id: `${driver}^${id}`, name: name ?? id, block, path, handle: { driver, id }, attach: true }];
}

export function findDevices(paths: CsiPaths): Device[] {
  const staged = namesUnder(paths.top)
    .filter((driver) => driver !== "volumeDevices")
    .flatMap((driver) => namesUnder(join(paths.top, driver)).map((volume) => join(paths.top, driver, volume)))
    .flatMap((directory) =>
      deviceAt(join(directory, VOLUME_DATA), { path: join(directory, "globalmount"), block: false }),
    );
  const blocks = namesUnder(paths.blocks).flatMap((name) =>
    deviceAt(paths.blockData(name), { path: join(paths.blocks, "staging", name), block: true, name }),
  );
  return [...staged, ...blocks];
}

export function identify(place: MountPlace, table: MountTable, layout: Layout, paths: CsiPaths): Identity {
  const { name, block, podUid } = place;
  const path = block ? paths.blockTarget(name, podUid) : join(layout.volume(place), "mount");
  const dataFile = block ? paths.blockData(name) : join(dirname(path), VOLUME_DATA);
  const data = readVolumeData(dataFile);
  if (data) {
    const { driverName: driver, volumeHandle: id } = data;
    if (data.volumeLifecycleMode === "Ephemeral") return { path, handle: { driver, id, inline: "true" } };
    return {
      path,
      handle: { driver, id },
      shared: { id: `${driver}^${id}`, attach: true, path: paths.staging({ block, name, driver, handle: id }) },
    };
  }
  // A published volume is usually a bind of its staged directory, which has a metadata file of its own.
  const mount = table.at(path);
  const [twin, ...others] = findDevices(paths).filter((device) => {
    const staged = table.at(device.path ?? "");
    return mount && staged?.device === mount.device && staged.root === mount.root;
  });
  if (!twin || others.length > 0)
    throw new Error(`${dataFile} is missing or damaged, and nothing else tells its driver and volume`);
  return { path, handle: twin.handle, shared: { id: twin.id, attach: true, path: twin.path } };
}
