import { dirname, relative } from "node:path";
import { fullName, type Pod } from "../../lib/kubernetes/objects.ts";
import type { Problem } from "../../lib/problem.ts";
import { isWithin, type Layout } from "../../plugins/host/layout.ts";
import type { MountTable } from "../../plugins/host/mounts/mount-table.ts";
import type { ObjectStore } from "../sources/store.ts";
import type { VolumeView } from "../volumes/view/view.ts";

function expectedPaths(layout: Layout, { desired, actual }: VolumeView): Set<string> {
  const expected = new Set<string>();
  for (const wanted of desired.volumeNames().flatMap((volume) => desired.mountsOf(volume))) {
    const device = wanted.description.shared?.path;
    // A raw block volume has more binds around its device's path.
    const blockMaps = wanted.block && device ? `${dirname(dirname(device))}/${wanted.name}` : undefined;
    for (const path of [
      wanted.directory,
      wanted.path,
      device,
      blockMaps,
      layout.subPaths(wanted.podUid, wanted.name),
    ]) {
      if (path && !(path === wanted.path && wanted.description.hostOwned)) expected.add(path);
    }
  }
  for (const device of actual.devices())
    if (device.path && desired.mountsOf(device.volume).length > 0) expected.add(device.path);
  return expected;
}

function whyUnexpected(uid: string, pod: Pod | undefined): string {
  if (pod?.metadata.deletionTimestamp) return "its pod is terminating";
  if (pod) return "its pod does not use it, or has ended";
  return uid ? `the cluster has no pod ${uid} on this node` : "no pod uses it";
}

/**
 * The mounts under a root directory that none of its pods accounts for. It is for a look beside a live kubelet,
 * which would have removed them if it knew of them. Every pod that is to run must have been set.
 */
export function leakedMounts(table: MountTable, layout: Layout, view: VolumeView, store: ObjectStore): Problem[] {
  const expected = expectedPaths(layout, view);
  const isExpected = (path: string): boolean =>
    expected.has(path) || (path !== layout.root && isExpected(dirname(path)));

  const candidates = table
    .through(layout.links)
    .within(layout.root)
    .filter(({ at }) => at.startsWith(`${layout.pods}/`) || at.startsWith(`${layout.plugins}/kubernetes.io`));
  return candidates.flatMap(({ at, type, source }) => {
    const [uid = ""] = isWithin(at, layout.pods) ? relative(layout.pods, at).split("/") : [];
    const pod = store.pod(uid);
    // A volume that cannot be resolved may be this one, and has a problem of its own.
    if (isExpected(at) || view.desired.pod(uid)?.problems.length) return [];
    return {
      reason: pod?.metadata.deletionTimestamp ? "StillMounted" : "LeakedMount",
      message: `${at} (${type}, from ${source}) is mounted, but ${whyUnexpected(uid, pod)}`,
      pod: pod && fullName(pod),
    };
  });
}
