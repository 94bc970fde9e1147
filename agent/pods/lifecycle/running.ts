import { mayRun } from "../../../cri/state.ts";
import { allContainers } from "../../../lib/kubernetes/objects.ts";
import type { Running } from "../../volumes/health/dead-mount.ts";
import type { PodWorker } from "./worker.ts";

/** The containers of a pod that may be running, as far as its worker knows. */
export function runningContainers(worker: PodWorker | undefined): Running {
  if (!worker) return "unknown";
  if (!worker.containers || !worker.mayBeAlive) return [];
  const { sandboxes, containers } = worker.containers.state;
  // A pod that may be alive and shows no sandbox has not been looked at yet.
  if (!worker.pod || sandboxes.length === 0) return "unknown";
  const names = containers.filter(mayRun).map(({ name }) => name);
  return allContainers(worker.pod).filter(({ name }) => names.includes(name));
}
