/** What an update from a pod's source means for the work on that pod. This does no I/O. */
import { allContainers, type Pod } from "../../../lib/kubernetes/objects.ts";
import { isWanted, type Presence } from "./presence.ts";

export interface Change {
  /** It has come to be wanted, or has ceased to be. */
  wanted: boolean;
  images: boolean;
  /** The grace period of its deletion. */
  grace: boolean;
  resources: boolean;
}

/** What a worker is at. A stop is set apart, since it goes on whatever becomes of the pod. */
export type Activity = "stopping" | "syncing";

function imagesOf(pod: Pod | undefined): string {
  const containers = pod ? allContainers(pod) : [];
  return containers.map(({ image }) => image).join();
}

const resourcesOf = (pod: Pod): string => JSON.stringify(pod.spec.containers.map(({ resources }) => resources));

export function changeBetween(before: Presence, after: Presence): Change {
  return {
    wanted: isWanted(before) !== isWanted(after),
    images: imagesOf(before.pod) !== imagesOf(after.pod),
    grace: before.pod?.metadata.deletionGracePeriodSeconds !== after.pod?.metadata.deletionGracePeriodSeconds,
    resources: !!before.pod && !!after.pod && resourcesOf(before.pod) !== resourcesOf(after.pod),
  };
}

/** Whether the change ends the pod's back-offs. */
export const isUrgent = (change: Change): boolean => change.wanted || change.images || change.grace;

/** Whether the change makes what the worker is at pointless. */
export function interrupts(change: Change, activity: Activity): boolean {
  return activity === "stopping" ? change.grace : isUrgent(change);
}

/** Of an admitted pod that a source names. */
export interface VolumeFacts {
  wanted: boolean;
  ended: boolean;
  hasDirectory: boolean;
  hasMounts: boolean;
  /** Its volumes have been released. */
  released: boolean;
}

/** Whether the volume manager is given the pod's new spec. */
export function keepsVolumesCurrent(pod: VolumeFacts): boolean {
  if (pod.ended && (pod.released || !pod.hasMounts)) return false;
  if (pod.wanted) return true;
  // A pod that is being stopped keeps its volumes up to date: its token may expire meanwhile.
  return pod.hasDirectory && !pod.released;
}
