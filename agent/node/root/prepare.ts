/** Makes the root's directories, and puts them on shared mounts. */
import { chmodSync, mkdirSync } from "node:fs";
import { hasCode } from "../../../lib/errors.ts";
import type { Host } from "../../../plugins/host/host.ts";
import { MountTable } from "../../../plugins/host/mounts/mount-table.ts";

export async function prepareRoot(host: Host): Promise<void> {
  const { layout } = host;
  try {
    chmodSync(layout.root, 0o750);
    for (const directory of [layout.pods, layout.plugins, layout.pluginRegistry])
      mkdirSync(directory, { recursive: true, mode: 0o750 });
  } catch (error) {
    if (!hasCode(error, "ENOSPC", "EROFS")) throw error;
  }
  // The last two may be on disks of their own.
  for (const directory of [layout.root, layout.pods, layout.plugins].map((it) => layout.resolve(it))) {
    if (!MountTable.read().holding(directory)?.shared) await host.makeShared(directory);
  }
}
