import type { V1ContainerStatus, V1PodStatus } from "@kubernetes/client-node";
import { ANNOTATION } from "../../../cri/labels.ts";
import type { ContainerState, PodState } from "../../../cri/state.ts";

function ended({ exitCode, reason, message, finishedAt }: ContainerState): V1ContainerStatus["state"] {
  return {
    terminated: {
      exitCode,
      reason: reason || "Error",
      message: message || undefined,
      finishedAt: new Date(finishedAt),
    },
  };
}

function containerStatus([latest, ...earlier]: [ContainerState, ...ContainerState[]]): V1ContainerStatus {
  const { name, image, imageRef, attempt, state } = latest;
  const before = earlier.find((it) => it.state === "exited");
  const status = {
    name,
    image,
    imageID: imageRef,
    restartCount: attempt,
    ready: false,
    lastState: before && ended(before),
  };
  if (state === "running") return { ...status, ready: true, state: { running: {} } };
  return { ...status, state: state === "exited" ? ended(latest) : { waiting: { reason: "ContainerCreating" } } };
}

/** A pod's status from the runtime alone, for a look at a node whose API server is away. A running container counts as ready. */
export function statusWithoutSpec({ sandboxes, containers }: PodState): V1PodStatus {
  const latest = containers.filter((it) => containers.find(({ name }) => name === it.name) === it);
  // The runtime does not say which are init containers. One that had succeeded before another was first made must be.
  const isInit = ({ state, exitCode, finishedAt, attempt, annotations }: ContainerState): boolean =>
    ANNOTATION.sidecar in annotations ||
    (state === "exited" && exitCode === 0 && attempt === 0 && latest.some(({ createdAt }) => createdAt >= finishedAt));
  const statusOf = (run: ContainerState): V1ContainerStatus =>
    containerStatus([run, ...containers.filter((it) => it.name === run.name && it !== run)]);
  const regular = latest.filter((it) => !isInit(it));
  let phase = regular.length === 0 ? "Pending" : "Unknown";
  if (regular.some(({ state }) => state === "running")) phase = "Running";
  return {
    phase,
    podIPs: (sandboxes.find(({ ready }) => ready)?.addresses ?? []).map((ip) => ({ ip })),
    initContainerStatuses: latest
      .filter(isInit)
      .map((run) => ({ ...statusOf(run), ready: run.state === "running" || run.exitCode === 0 })),
    containerStatuses: regular.map(statusOf),
  };
}
