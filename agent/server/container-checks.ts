/** Why a container has no log or takes no command, in the kubelet's words: tools that follow logs wait on them. */
import type { V1ContainerStatus } from "@kubernetes/client-node";
import { statusOf } from "../cluster/pods/status.ts";
import type { PodManager } from "../pods/lifecycle/manager.ts";
import type { PodWorker } from "../pods/lifecycle/worker.ts";
import { HttpError, isOn } from "./http.ts";

const WAITS: Record<string, string> = {
  ErrImagePull: "image can't be pulled",
  ImagePullBackOff: "trying and failing to pull image",
};

function containerStatus(worker: PodWorker, name: string): V1ContainerStatus | undefined {
  const {
    initContainerStatuses = [],
    containerStatuses = [],
    ephemeralContainerStatuses = [],
  } = statusOf(worker) ?? {};
  return [...initContainerStatuses, ...containerStatuses, ...ephemeralContainerStatuses].find((it) => it.name === name);
}

/** Throws unless the container of a `/containerLogs` request has the log that is asked for. */
export function expectLog(pods: PodManager, url: URL): void {
  const [, , namespace = "", pod = "", name = ""] = url.pathname.split("/");
  const worker = pods.find(namespace, pod);
  // A pod whose source has not been read has only the runtime to speak for it.
  if (!worker?.pod || !worker.containers) return;
  const { initContainers = [], containers, ephemeralContainers = [] } = worker.pod.spec;
  if (![...initContainers, ...containers, ...ephemeralContainers].some((it) => it.name === name))
    throw new HttpError(404, `container "${name}" not found in pod "${pod}"`);
  const subject = `container "${name}" in pod "${pod}"`;
  const status = containerStatus(worker, name);
  if (!status) throw new HttpError(400, `${subject} is not available`);
  if (isOn(url, "previous") && !status.lastState?.terminated)
    throw new HttpError(400, `previous terminated ${subject} not found`);
  if (status.containerID) return;
  if (status.state?.terminated) throw new HttpError(400, `${subject} is terminated`);
  const reason = status.state?.waiting?.reason ?? "ContainerCreating";
  throw new HttpError(400, `${subject} is waiting to start: ${WAITS[reason] ?? reason}`);
}

/** Throws unless the container of an `/exec` or `/attach` request runs. */
export function expectRunning(pods: PodManager, url: URL): void {
  const [, kind, namespace = "", pod = "", ...rest] = url.pathname.split("/");
  const worker = pods.find(namespace, pod);
  if (!worker?.pod || !worker.containers || (kind !== "exec" && kind !== "attach")) return;
  const name = rest.at(-1) ?? "";
  if (!containerStatus(worker, name)?.state?.running) throw new HttpError(500, `container not found ("${name}")`);
}
