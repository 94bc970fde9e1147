/**
 * Release 0.1.0 gave drivers the root with its symlinks resolved. A driver in a pod does not see it under that name, so
 * what it published never reached the node, and that release made the target itself: a directory on the node's disk.
 */
import type { V1Container } from "@kubernetes/client-node";
import { VolumeError } from "../../../lib/errors.ts";
import type { Host } from "../../../plugins/host/host.ts";
import type { ActualMount } from "../actual-state.ts";

const REASON = "TargetNotMounted";

/** For a mount that was set up under another name of the root. Gives it a note if its target may be false. */
export function withFalseTargetNote<Mount extends ActualMount>(mount: Mount): Mount {
  // The releases that record a driver's mounts never make its target.
  if (mount.isMount || !mount.handle.driver || mount.driversMounts) return mount;
  const message =
    `nothing is mounted at ${mount.path}, which was published under another name of the root directory. ` +
    "The pod may be writing to the node's disk. Copy what it needs from there, and replace the pod";
  return { ...mount, notes: [{ reason: REASON, message }] };
}

/** What runs on a false target is left to run, but no container starts on it. */
export async function refuseFalseTarget(host: Host, mount: ActualMount, starting: V1Container): Promise<void> {
  const note = mount.notes?.find(({ reason }) => reason === REASON);
  if (!note || !starting.volumeMounts?.some(({ name }) => mount.names.includes(name))) return;
  // A republish may have mounted the volume since.
  if (!(await host.isMountPoint(mount.path))) throw new VolumeError(REASON, note.message);
}
