/**
 * Whether the agent may replace a mount whose daemon has died.
 *
 * A driver recovers by mounting over the dead mount, which reaches the containers that follow the node's mounts.
 * Once the agent has replaced it, nothing can reach them any more.
 */
import type { V1Container, V1VolumeMount } from "@kubernetes/client-node";

/** How long a container waits for a driver's recovery for the sake of its neighbours. Drivers take a minute or two. */
export const RECOVERY_PATIENCE_MS = 5 * 60_000;

/** The containers of a pod that may be running. */
export type Running = V1Container[] | "unknown";

export interface DeadMount {
  /** The volume's names in the pod's spec. */
  names: string[];
  running: Running;
  /** The container that is about to start. */
  starting?: V1Container;
  deadForMs: number;
}

/** With "wait" the mount is left too, and the container that is about to start must not. */
export function treatDeadMount({ names, running, starting, deadForMs }: DeadMount): "replace" | "leave" | "wait" {
  const usesOf = ({ volumeMounts = [] }: V1Container): V1VolumeMount[] =>
    volumeMounts.filter(({ name }) => names.includes(name));
  const needed = !!starting && usesOf(starting).length > 0;
  if (running === "unknown") return needed ? "wait" : "leave";
  const uses = running.flatMap(usesOf);
  if (uses.length === 0) return "replace";
  if (!needed) return "leave";
  const canBeReached = uses.some(({ mountPropagation = "None" }) => mountPropagation !== "None");
  return canBeReached && deadForMs < RECOVERY_PATIENCE_MS ? "wait" : "replace";
}
