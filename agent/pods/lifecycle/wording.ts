/** The reasons and events by which a worker tells of its pod. */
import { messageOf, reasonOf } from "../../../lib/errors.ts";
import { allContainers, type Pod } from "../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../lib/problem.ts";
import { PENDING } from "../../sources/objects.ts";
import type { Events, Tell } from "../events.ts";
import { NETWORK_NOT_READY } from "../runtime/network-gate.ts";

const RUNTIME_UNAVAILABLE = "RuntimeUnavailable";

/** What the kubelet's event for a failure starts with. */
const EVENT_OPENINGS: Record<string, string> = {
  FailedCreatePodSandBox: "Failed to create pod sandbox: ",
  FailedKillPod: "error killing pod: ",
};

export function explainFailure(error: unknown, fallback: "FailedSync" | "FailedKillPod"): Problem {
  const message = messageOf(error);
  const reason = message.startsWith("the container runtime at") ? RUNTIME_UNAVAILABLE : reasonOf(error, fallback);
  return { reason, message };
}

/** Whether the failure ends when the runtime is heard from. */
export const waitsForRuntime = ({ reason }: Problem): boolean =>
  reason === RUNTIME_UNAVAILABLE || reason === NETWORK_NOT_READY;

export function tellFailure(tell: Tell, { reason, message }: Problem): void {
  if (reason !== PENDING) tell("Warning", reason, (EVENT_OPENINGS[reason] ?? "") + message);
}

export function tellResizeInfeasible(tell: Tell): void {
  const message = "volumelet does not resize a running container; the new resources apply when it restarts";
  tell("Warning", "ResizeInfeasible", message);
}

export function tellUnenforcedLimit(events: Events, pod: Pod): void {
  const container = allContainers(pod).find(({ resources }) => resources?.limits?.["ephemeral-storage"]);
  const message = "the ephemeral-storage limit counts at admission, but no pod is evicted for exceeding it";
  if (container) events(pod, container.name)("Warning", "LimitNotEnforced", message);
}
