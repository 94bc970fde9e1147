import { hasCode } from "../../../lib/errors.ts";
import type { Problem } from "../../../lib/problem.ts";
import type { Layout } from "../../../plugins/host/layout.ts";
import { MountTable } from "../../../plugins/host/mounts/mount-table.ts";
import type { PluginRegistry } from "../../../plugins/registry.ts";
import { type FoundPod, findPods } from "../../pods/lifecycle/records.ts";
import type { ClaimRecords } from "../../standalone/claims/records.ts";
import { ActualState } from "../../volumes/actual-state.ts";
import { rebuild, survey } from "../../volumes/recovery/reconstruction.ts";

interface Rebuilt {
  actual: ActualState;
  found: Map<string, FoundPod>;
  /** What could not be seen. */
  notes: Problem[];
}

interface RebuildParts {
  layout: Layout;
  registry: PluginRegistry;
  records: ClaimRecords;
  boot: string;
  readOnly: boolean;
}

/** With `readOnly`, a root directory that may not be read is taken to be empty. */
export function rebuildFromDisk({ layout, registry, records, boot, readOnly }: RebuildParts): Rebuilt {
  const rebuilt: Rebuilt = { actual: new ActualState(), found: new Map(), notes: [] };
  try {
    const table = MountTable.read(layout.links);
    const actual = rebuild(survey(layout, registry, table), (path) => !!table.at(path), boot);
    rebuilt.found = findPods(layout);
    rebuilt.actual = actual;
    records.load();
  } catch (error) {
    if (!readOnly || !hasCode(error, "EACCES")) throw error;
    const message = `assumed that nothing is mounted yet, since only root may read ${layout.root}`;
    rebuilt.notes.push({ reason: "Assumed", message });
  }
  return rebuilt;
}
