import { areStrings, namesIn, type RecordWriter, readRecords, writeRecord } from "../../../lib/records.ts";
import { digest } from "../../../lib/text/digest.ts";
import { escapeName, type Layout, type MountPlace } from "../../../plugins/host/layout.ts";
import type { ActualDevice, ActualMount } from "../actual-state.ts";
import { toDisk } from "./recorded-paths.ts";

/** A revision is left out of records: it is a hash of what may be a Secret. */
export type MountRecord = Omit<ActualMount, "revision" | "refreshAt" | "found"> & { boot: string };
export type DeviceRecord = Omit<ActualDevice, "found" | "size"> & { boot: string };

/** The agent's own record of the actual state. `undefined` removes an entry. */
export interface Ledger {
  saveMount(place: MountPlace, mount: ActualMount | undefined): Promise<void>;
  saveDevice(volume: string, device: ActualDevice | undefined): Promise<void>;
}

/** For a dry run. */
export const NO_LEDGER: Ledger = { saveMount: async () => {}, saveDevice: async () => {} };

function mountPath(layout: Layout, { podUid, plugin, name, block }: MountPlace): string {
  const label = `${escapeName(plugin)}~${name}${block ? "~block" : ""}`;
  // A PersistentVolume's name alone may fill a file name.
  return layout.own("pods", podUid, "volumes", `${label.length > 200 ? digest(label) : label}.json`);
}

export function diskLedger(host: RecordWriter, layout: Layout, boot: string): Ledger {
  return {
    saveMount(place, mount) {
      if (!mount) return host.removeTree(mountPath(layout, place));
      const { revision: _revision, refreshAt: _refreshAt, found: _found, ...record } = mount;
      // After a power cut only a driver's handle matters: the directory itself says the rest.
      const durable = Object.keys(mount.handle).length > 0;
      return writeRecord(host, mountPath(layout, place), { ...toDisk(record, layout), boot }, { durable });
    },
    saveDevice(volume, device) {
      const path = layout.own("devices", `${digest(volume)}.json`);
      if (!device) return host.removeTree(path);
      const { found: _found, size: _size, ...record } = device;
      return writeRecord(host, path, { ...toDisk(record, layout), boot }, { durable: true });
    },
  };
}

const isHandle = (handle: unknown): boolean => typeof handle === "object" && handle !== null;

export const isMountRecord = (it: Partial<MountRecord>): boolean =>
  areStrings(it.podUid, it.plugin, it.name, it.volume, it.path, it.state) &&
  Array.isArray(it.names) &&
  isHandle(it.handle);

export const isDeviceRecord = (it: Partial<DeviceRecord>): boolean =>
  areStrings(it.volume, it.plugin, it.id, it.name, it.attach, it.mount) && isHandle(it.handle);

/**
 * The records as they are stored; see `fromDisk`. Damaged ones are passed over: the directories and the kubelet's
 * metadata files are the other witness.
 */
export function readLedger(layout: Layout): { mounts: MountRecord[]; devices: DeviceRecord[] } {
  return {
    mounts: namesIn(layout.own("pods")).flatMap(
      (uid) => readRecords(layout.own("pods", uid, "volumes"), isMountRecord).whole,
    ),
    devices: readRecords(layout.own("devices"), isDeviceRecord).whole,
  };
}
