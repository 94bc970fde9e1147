/** `/metrics`. The names are the kubelet's, so that dashboards and alerts carry over. */
import type { Agent } from "../../node/agent.ts";
import { Meters } from "./meters.ts";
import { addNodeMetrics } from "./node-metrics.ts";
import { addOperationMetrics } from "./operation-metrics.ts";
import { addPodMetrics } from "./pod-metrics.ts";
import { addVolumeMetrics } from "./volume-metrics.ts";

/** Starts counting. Returns what gives the text. */
export function watchMetrics(agent: Agent): () => Promise<string> {
  const { volumeView, monitor, config } = agent;
  const meters = new Meters();
  addNodeMetrics(agent, meters);
  addOperationMetrics(agent, meters);
  addPodMetrics(agent, meters);
  const readVolumes = addVolumeMetrics(agent, meters);
  return async () => {
    await monitor.measure(volumeView.actual.mounts(), { maxAgeMs: config.volumeStatsMs, waitMs: 1000 });
    readVolumes();
    return meters.registry.metrics();
  };
}
