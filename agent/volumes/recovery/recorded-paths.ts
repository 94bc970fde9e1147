/** The paths in mount and device records. On disk they are relative to the root directory, so that it can be moved. */
import { isAbsolute, join } from "node:path";
import { canonical, type Layout } from "../../../plugins/host/layout.ts";
import { HOST_PATH } from "../../../plugins/host-path.ts";
import { LOCAL, sourceName } from "../../../plugins/local.ts";
import type { Handle } from "../../../plugins/plugin.ts";

interface Placed {
  plugin: string;
  name: string;
  path?: string;
  summary?: string;
  source?: string;
}

/** How the root was spelt to the driver that set the volume up. It counts only while that is still this very root. */
type Told = { toldRoot?: string };

/** The root, and the rest, of a path in the kubelet's layout. */
const IN_LAYOUT =
  /^(.*)\/(pods\/[^/]+\/(?:volumes|volumeDevices)\/[^/]+~[^/]+\/.+|plugins\/kubernetes\.io[/~](?:csi|flexvolume|local-volume)\/.+)$/;

function split({ plugin, path }: Placed, layout: Layout): { root?: string; rest?: string } {
  // A hostPath is the user's word, wherever it leads.
  if (plugin === HOST_PATH || path === undefined || !isAbsolute(path)) return { rest: path };
  const [, root, rest] = IN_LAYOUT.exec(path) ?? [];
  return rest ? { root: root || "/", rest } : { rest: layout.portable(path) };
}

/** Changes the path in the summary of a local volume. */
function summaryWith({ plugin, summary }: Placed, change: (path: string) => string): string | undefined {
  return plugin === LOCAL ? summary?.replace(/(?<=^local ).+/, change) : summary;
}

export function toDisk<Entry extends Placed & { handle: Handle }>(entry: Entry, layout: Layout): Entry & Told {
  const { root, rest } = split(entry, layout);
  const summary = summaryWith(entry, (path) => sourceName(entry.name, path));
  const hasDriver = Object.keys(entry.handle).length > 0;
  return { ...entry, path: rest, summary, toldRoot: hasDriver ? root : undefined };
}

/** Where a record's volume stands. */
export interface Reading<Entry> {
  /** With its paths under today's root. */
  record: Entry;
  /** The path that it was set up at, if that is under another name of this very root. */
  alias?: { root: string; path: string };
  /** The path that it was set up at, if that is under another directory: the root has been moved or copied since. */
  original?: string;
}

/** Format 1 has absolute paths, under the root as it was then, with its symlinks resolved. */
export function fromDisk<Entry extends Placed>(stored: Entry & Told, layout: Layout): Reading<Entry> {
  const { root, rest } = split(stored, layout);
  const { toldRoot = root, ...fields } = stored;
  const record = fields as unknown as Entry;
  if (record.summary) record.summary = summaryWith(record, (path) => layout.absolute(sourceName(record.name, path)));
  if (record.source && record.plugin === LOCAL) record.source = sourceName(record.name, record.source);
  if (rest === undefined) return { record };

  record.path = layout.absolute(rest);
  if (toldRoot === undefined || toldRoot === layout.root) return { record };
  const real = canonical(toldRoot);
  if (real !== layout.resolve(layout.root)) return { record, original: join(real, rest) };
  return { record, alias: { root: toldRoot, path: join(toldRoot, rest) } };
}
