import { readdirSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { ifExists, messageOf } from "../../../lib/errors.ts";
import { namesIn } from "../../../lib/records.ts";
import { type Layout, type MountPlace, unescapeName } from "../../../plugins/host/layout.ts";
import type { MountTable } from "../../../plugins/host/mounts/mount-table.ts";
import type { DeviceRef, Identity } from "../../../plugins/plugin.ts";
import type { PluginRegistry } from "../../../plugins/registry.ts";
import { ActualState } from "../actual-state.ts";
import { mountKey, volumeName } from "../desired-state.ts";
import type { DeviceRecord, MountRecord } from "./ledger.ts";
import { recordsUnder } from "./root-changes.ts";

/** A volume's directory that has no record. */
type Unrecorded = MountPlace & Identity & { path: string; unidentified?: string };

/** What the root directory says. Reading it touches no mount. */
export interface Findings {
  mounts: MountRecord[];
  devices: DeviceRecord[];
  unrecorded: Unrecorded[];
  unrecordedDevices: (DeviceRef & { plugin: string; attach: boolean })[];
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
  const holds = (record: { boot: string; isMount?: boolean; path?: string }): boolean =>
    record.boot === boot && (!record.isMount || isMounted(record.path ?? ""));

  for (const record of findings.devices) {
    const { boot: _, ...device } = record;
    // An attach that gave nothing and led to no mount may have lacked the driver's controller, which may be here now.
    const isUnproven = record.mount !== "mounted" && isDeepStrictEqual(record.attachment, {});
    const attach = record.attach === "attached" && (record.boot !== boot || isUnproven) ? "uncertain" : record.attach;
    const mount = record.mount === "mounted" && !holds(record) ? "uncertain" : record.mount;
    // Whatever took the mount away may have taken the disk too.
    actual.setDevice({
      ...device,
      attach: mount !== record.mount && attach !== "detached" ? "uncertain" : attach,
      mount,
      found: true,
    });
  }
  const addDevice = ({ attach, ...device }: Findings["unrecordedDevices"][number]): void => {
    const volume = `${device.plugin}/${device.id}`;
    if (actual.device(volume)) return;
    const isMount = isMounted(device.path ?? "");
    const mount = isMount ? "mounted" : device.path ? "uncertain" : "unmounted";
    // What attaching returned is not known, so it is asked for again before the next mount.
    actual.setDevice({
      ...device,
      volume,
      attachable: attach,
      attach: attach ? "uncertain" : "detached",
      mount,
      isMount,
      found: true,
    });
  };
  findings.unrecordedDevices.forEach(addDevice);

  for (const record of findings.mounts) {
    const { boot: _, ...mount } = record;
    actual.setMount({
      ...mount,
      state: record.state === "mounted" && holds(record) ? "mounted" : "uncertain",
      found: true,
    });
    if (record.state === "mounted" && !holds(record)) doubtUnseenStaging(actual, record.volume);
  }
  for (const { shared, handle = {}, ...found } of findings.unrecorded) {
    const isMount = isMounted(found.path);
    const volume = volumeName(found, shared?.id);
    actual.setMount({
      ...found,
      volume,
      handle,
      names: [],
      isMount,
      state: isMount ? "mounted" : "uncertain",
      found: true,
    });
    if (shared) addDevice({ ...shared, plugin: found.plugin, name: found.name, block: found.block, handle });
  }
  return actual;
}
