import { readdirSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { ifExists, messageOf } from "../../../lib/errors.ts";
import { namesIn } from "../../../lib/records.ts";
import { type Layout, type MountPlace, unescapeName } from "../../../plugins/host/layout.ts";
import type { MountTable } from "../../../plugins/host/mounts/mount-table.ts";
import type { DeviceRef, Identity } from "../../../plugins/plugin.ts";
import type { PluginRegistry } from "../../../plugins/registry.ts";
import { type ActualDevice, ActualState } from "../actual-state.ts";
import { mountKey, volumeName } from "../desired-state.ts";
import type { DeviceRecord, MountRecord } from "./ledger.ts";
import { recordsUnder } from "./root-changes.ts";

/** A volume's directory that has no record. */
type Unrecorded = MountPlace & Identity & { path: string; unidentified?: string };

type UnrecordedDevice = DeviceRef & { plugin: string; attach: boolean };

/** What the root directory says. Reading it touches no mount. */
export interface Findings {
  mounts: MountRecord[];
  devices: DeviceRecord[];
  unrecorded: Unrecorded[];
  unrecordedDevices: UnrecordedDevice[];
}

export function directoriesIn(path: string): string[] {
  const entries = ifExists(() => readdirSync(path, { withFileTypes: true })) ?? [];
  return entries.filter((entry) => entry.isDirectory()).map((entry) => entry.name);
}

/** The volume directories of a pod. */
export function placesOf(layout: Layout, podUid: string): MountPlace[] {
  return (["volumes", "volumeDevices"] as const).flatMap((kind) =>
    directoriesIn(layout.pod(podUid, kind)).flatMap((plugin) =>
      namesIn(layout.pod(podUid, kind, plugin)).map((name) => ({
        podUid,
        plugin: unescapeName(plugin),
        name,
        block: kind === "volumeDevices",
      })),
    ),
  );
}

/** `table` must follow the layout's links. */
export function survey(layout: Layout, registry: PluginRegistry, table: MountTable): Findings {
  const { mounts, devices } = recordsUnder(layout, table);
  const recorded = new Set(mounts.map(mountKey));
  const identify = (place: MountPlace): Unrecorded => {
    const directory = layout.volume(place);
    try {
      const plugin = registry.byName(place.plugin);
      if (!plugin) throw new Error(`volumelet has no plugin ${place.plugin}`);
      const identity = plugin.identify?.(place, table);
      return { ...place, ...identity, path: identity?.path ?? directory };
    } catch (error) {
      const [mount] = table.within(directory);
      return { ...place, path: mount?.at ?? directory, unidentified: messageOf(error) };
    }
  };
  return {
    mounts,
    devices,
    unrecorded: directoriesIn(layout.pods)
      .flatMap((uid) => placesOf(layout, uid))
      .filter((place) => !recorded.has(mountKey(place)))
      .map(identify),
    unrecordedDevices: registry
      .all()
      .flatMap((plugin) => (plugin.findDevices?.(table) ?? []).map((device) => ({ ...device, plugin: plugin.name }))),
  };
}

/** What the records are held against. */
interface Machine {
  isMounted(path: string): boolean;
  boot: string;
}

const stillHolds = (record: MountRecord | DeviceRecord, { isMounted, boot }: Machine): boolean =>
  record.boot === boot && (!record.isMount || isMounted(record.path ?? ""));

function recordedDevice(record: DeviceRecord, machine: Machine): ActualDevice {
  const { boot, ...fields } = record;
  const device: ActualDevice = { ...fields, found: true };
  // An attach that gave nothing and led to no mount may have lacked the driver's controller, which may be here now.
  const isUnproven = record.mount !== "mounted" && isDeepStrictEqual(record.attachment, {});
  // Whatever took the mount away may have taken the disk too.
  const hasVanished = record.mount === "mounted" && !stillHolds(record, machine);
  if (hasVanished) device.mount = "uncertain";
  if (record.attach === "attached" && (boot !== machine.boot || isUnproven || hasVanished)) device.attach = "uncertain";
  return device;
}

function unrecordedDevice(volume: string, { attach, ...device }: UnrecordedDevice, machine: Machine): ActualDevice {
  const isMount = machine.isMounted(device.path ?? "");
  const withoutMount = device.path ? "uncertain" : "unmounted";
  return {
    ...device,
    volume,
    attachable: attach,
    // What attaching returned is not known, so it is asked for again before the next mount.
    attach: attach ? "uncertain" : "detached",
    mount: isMount ? "mounted" : withoutMount,
    isMount,
    found: true,
  };
}

/**
 * Some CSI drivers mount below the staging path, where no record says to look. Whatever took a pod's mount away may
 * have taken that one too, and a publish would then give the pod a directory on the node's disk.
 */
function doubtUnseenStaging(actual: ActualState, volume: string): void {
  const device = actual.device(volume);
  if (device?.mount === "mounted" && !device.isMount && device.handle.driver)
    actual.setDevice({ ...device, mount: "uncertain" });
}

/** The actual state after a restart. Whatever the records and the mount table do not prove together is uncertain. */
export function rebuild(findings: Findings, isMounted: (path: string) => boolean, boot: string): ActualState {
  const actual = new ActualState();
  const machine = { isMounted, boot };
  const addDevice = (device: UnrecordedDevice): void => {
    const volume = `${device.plugin}/${device.id}`;
    if (!actual.device(volume)) actual.setDevice(unrecordedDevice(volume, device, machine));
  };
  for (const record of findings.devices) actual.setDevice(recordedDevice(record, machine));
  for (const device of findings.unrecordedDevices) addDevice(device);

  for (const record of findings.mounts) {
    const { boot: _, ...mount } = record;
    const isProven = record.state === "mounted" && stillHolds(record, machine);
    actual.setMount({ ...mount, state: isProven ? "mounted" : "uncertain", found: true });
    if (record.state === "mounted" && !isProven) doubtUnseenStaging(actual, record.volume);
  }
  for (const { shared, handle = {}, ...found } of findings.unrecorded) {
    const isMount = isMounted(found.path);
    const volume = volumeName(found, shared?.id);
    const state = isMount ? "mounted" : "uncertain";
    actual.setMount({ ...found, volume, handle, names: [], isMount, state, found: true });
    if (shared) addDevice({ ...shared, plugin: found.plugin, name: found.name, block: found.block, handle });
  }
  return actual;
}
