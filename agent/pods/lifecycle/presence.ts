/** Whether a pod is meant to be on the node, and the ways from one answer to the next. This does no I/O. */
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import type { Verdict } from "../admission/verdicts.ts";
import type { Ending } from "./records.ts";

/** An order to remove a pod's containers. No later update undoes it: only `revived` does, once it is carried out. */
export interface Kill {
  /** When the grace period started. */
  since: number;
  /** The last phase of a pod that was deleted before it had ended. It may never have had a record. */
  ending?: Ending;
}

/** `pod` is the latest spec. It stays when the pod leaves its source, and an orphan has none. */
export type Presence =
  /** A source names it. */
  | { is: "wanted"; pod: Pod; verdict: Verdict }
  /** No source names it, but one that has not been read may. Nothing has been done to it. */
  | { is: "missing"; pod?: Pod }
  /** It has gone from the sources, and goes from the node. */
  | { is: "removed"; pod?: Pod; kill: Kill }
  /** The API server is deleting it, and waits to hear its last status. */
  | { is: "deleted"; pod: Pod; verdict: Verdict; kill: Kill }
  /** A source names it again. It stops all the same, and then starts afresh. */
  | { is: "returning"; pod: Pod; verdict: Verdict; kill: Kill };

/** Every pod starts here, whether it was found on the node or its spec is about to come. */
export const FOUND: Presence = { is: "missing" };

export const isWanted = ({ is }: Presence): boolean => is === "wanted" || is === "returning";

export const isListed = ({ is }: Presence): boolean => is !== "missing" && is !== "removed";

export const killOf = (presence: Presence): Kill | undefined => ("kill" in presence ? presence.kill : undefined);

/** A source names the pod, with this spec. */
export function named(presence: Presence, pod: Pod, verdict: Verdict, now: number): Presence {
  const kill = killOf(presence);
  if (pod.metadata.deletionTimestamp) return { is: "deleted", pod, verdict, kill: kill ?? { since: now } };
  if (kill) return { is: "returning", pod, verdict, kill };
  return { is: "wanted", pod, verdict };
}

/** No source names the pod. It is killed at once only if it was seen to leave, and its absence is proven. */
export function unnamed(presence: Presence, absence: "proven" | "unproven", now: number): Presence {
  const { pod } = presence;
  const kill = killOf(presence);
  if (kill) return { is: "removed", pod, kill };
  if (presence.is === "wanted" && absence === "proven") return { is: "removed", pod, kill: { since: now } };
  return { is: "missing", pod };
}

/** Its containers are about to be stopped. That kills a missing pod, but not a wanted one, which has merely ended. */
export function stopBegun(presence: Presence, now: number): Presence {
  if (presence.is !== "missing") return presence;
  return { is: "removed", pod: presence.pod, kill: { since: now } };
}

/** Nothing runs of a pod that was deleted before it had ended, and this is its last phase. */
export function endedByDeletion(presence: Presence, ending: Ending): Presence {
  if (!("kill" in presence)) return presence;
  return { ...presence, kill: { since: presence.kill.since, ending } };
}

/** The runtime has nothing left of the pod, and its past is forgotten. If it has left again meanwhile, it stays killed. */
export function revived(presence: Presence): Presence {
  if (presence.is !== "returning") return presence;
  return { is: "wanted", pod: presence.pod, verdict: presence.verdict };
}
