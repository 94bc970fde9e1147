import { Counter, Registry } from "prom-client";
import type { PodWorker } from "../../pods/lifecycle/worker.ts";

/** The text for `/metrics/probes`, with the kubelet's name and labels. */
export function probeMetrics(workers: PodWorker[]): Promise<string> {
  const registry = new Registry();
  const total = new Counter({
    name: "prober_probe_total",
    help: "How many probes of a container have had each result",
    labelNames: ["container", "namespace", "pod", "pod_uid", "probe_type", "result"],
    registers: [registry],
  });
  for (const { identity, containers } of workers) {
    if (!identity) continue;
    for (const { container, probe, result, count } of containers?.probeCounts() ?? [])
      total.labels(container, identity.namespace, identity.name, identity.uid, probe, result).inc(count);
  }
  return registry.metrics();
}
