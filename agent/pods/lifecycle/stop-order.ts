/** Why a pod's containers are stopped, and how long they are given. This does no I/O. */
import type { StopOrder } from "../containers/stop.ts";
import { killOf, type Presence } from "./presence.ts";
import type { Ending } from "./records.ts";

/** Unset for an orphan, whose containers carry their own. */
function graceSecondsOf({ pod }: Presence, ending: Ending | undefined): number | undefined {
  if (ending?.reason === "Evicted") return 0;
  return pod?.metadata.deletionGracePeriodSeconds ?? pod?.spec.terminationGracePeriodSeconds;
}

export function stopOrderFor(presence: Presence, ending: Ending | undefined, now: number): StopOrder {
  const kill = killOf(presence);
  const graceSeconds = graceSecondsOf(presence, ending);
  if (kill) return { reason: "the pod is being removed", graceSeconds, since: kill.since, leaving: true };
  return { reason: "the pod has ended", graceSeconds, since: now, leaving: false };
}
