import type { ActualMount, ActualState } from "./actual-state.ts";
import type { DesiredPod } from "./desired-state.ts";

/**
 * A pod's mounted volumes, by their names in its spec. One that cannot be resolved at present counts too, as long
 * as it is mounted: after a restart a pod goes on with a Secret whose manifest has a typo.
 */
export function mountedVolumes(uid: string, actual: ActualState): Map<string, ActualMount> {
  const mounts = actual.mountsOfPod(uid).filter((mount) => mount.state === "mounted");
  return new Map(mounts.flatMap((mount) => mount.names.map((name) => [name, mount])));
}

/** The volumes that a pod's containers use and do not have yet. */
export function missingVolumes({ pod, used }: DesiredPod, actual: ActualState): string[] {
  const mounted = mountedVolumes(pod.metadata.uid, actual);
  return used.filter((name) => !mounted.has(name));
}
