/** What the records mean when the root has another name or place than it had when they were written. */

import { bootId } from "../../../lib/records.ts";
import type { Layout } from "../../../plugins/host/layout.ts";
import type { MountTable } from "../../../plugins/host/mounts/mount-table.ts";
import { withFalseTargetNote } from "../health/false-target.ts";
import { type DeviceRecord, type MountRecord, readLedger } from "./ledger.ts";
import { fromDisk, type Reading } from "./recorded-paths.ts";

export function recordsUnder(layout: Layout, table: MountTable): { mounts: MountRecord[]; devices: DeviceRecord[] } {
  const stored = readLedger(layout);
  const mounts = stored.mounts.map((it) => fromDisk(it, layout));
  const devices = stored.devices.map((it) => fromDisk(it, layout));
  const boot = bootId();
  const hasMounts = (path: string): boolean => table.within(path).length > 0;

  /** A driver knows a volume by the very path that it was given, so one that is still set up keeps its spelling. */
  function asTold<Entry extends MountRecord | DeviceRecord>({ record, alias }: Reading<Entry>, state: string): Entry {
    if (!alias) return record;
    const needsNoMount = state === "mounted" && !record.isMount && record.boot === boot && !!record.handle.driver;
    if (!needsNoMount && !hasMounts(record.path ?? "")) return record;
    layout.addSpelling(alias.root);
    return { ...record, path: alias.path };
  }

  /** A copy of the root has the records of volumes that the original may still be using. */
  function inUseAt({ volume, handle, inUseAt: known = [] }: DeviceRecord): string[] | undefined {
    if (Object.keys(handle).length === 0) return undefined;
    const originals = [...devices, ...mounts].flatMap(({ record, original }) =>
      original && record.volume === volume && !hasMounts(record.path ?? "") ? original : [],
    );
    const paths = [...new Set([...known, ...originals])].filter(hasMounts);
    return paths.length > 0 ? paths : undefined;
  }

  function mountOf(reading: Reading<MountRecord>): MountRecord {
    const mount = asTold(reading, reading.record.state);
    return mount.path === reading.alias?.path ? withFalseTargetNote(mount) : mount;
  }

  return {
    mounts: mounts.map(mountOf),
    devices: devices.map((it) => ({ ...asTold(it, it.record.mount), inUseAt: inUseAt(it.record) })),
  };
}
