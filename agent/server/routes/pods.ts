import { statusOf } from "../../cluster/pods/status.ts";
import type { Agent } from "../../node/agent.ts";
import type { PodWorker } from "../../pods/lifecycle/worker.ts";

/** What the runtime runs, as the kubelet lists it: names and images alone. */
function runningItems({ pods }: Agent): object[] {
  return pods.workers.flatMap(({ identity, containers }) => {
    const running = containers?.state.containers.filter(({ state }) => state === "running") ?? [];
    const spec = { containers: running.map(({ name, image }) => ({ name, image, resources: {} })) };
    return identity && running.length > 0 ? { metadata: identity, spec, status: {} } : [];
  });
}

/** Monitoring agents tell a static pod from the cluster's by `config.source`. */
function listedPod(worker: PodWorker): object[] {
  const { pod, listed, startTime, changedAt } = worker;
  if (!pod || !listed) return [];
  const annotations = {
    "kubernetes.io/config.source": "api",
    "kubernetes.io/config.seen": new Date(startTime ?? changedAt).toISOString(),
    ...pod.metadata.annotations,
  };
  return [{ ...pod, metadata: { ...pod.metadata, annotations }, status: statusOf(worker) }];
}

const podList = (items: object[]): object => ({ kind: "PodList", apiVersion: "v1", metadata: {}, items });

export const allPods = ({ pods }: Agent): object => podList(pods.workers.flatMap(listedPod));

export const runningPods = (agent: Agent): object => podList(runningItems(agent));
