import type { Agent } from "../../node/agent.ts";
import type { PodWorker } from "../../pods/lifecycle/worker.ts";
import type { Meters } from "./meters.ts";

/** The kubelet's buckets. */
const START_BUCKETS = [
  0.5, 1, 2, 3, 4, 5, 6, 8, 10, 20, 30, 45, 60, 120, 180, 240, 300, 360, 480, 600, 900, 1200, 1800, 2700, 3600,
];

export function addPodMetrics({ pods }: Agent, meters: Meters): void {
  const starts = meters.histogram(
    "kubelet_pod_start_duration_seconds",
    "From the node first seeing a pod to its running",
    [],
    START_BUCKETS,
  );
  const counted = new WeakSet<PodWorker>();
  const since = Date.now() - process.uptime() * 1000;
  const cleaned = meters.gauge(
    "kubelet_orphan_pod_cleaned_volumes",
    "Orphaned pods whose volumes have been cleaned up since the start",
  );
  pods.onChange((worker) => {
    if (counted.has(worker)) return;
    const started = worker.step.op === "rest" && (worker.startTime ?? 0) >= since && worker.status?.phase === "Running";
    if (started) starts.observe((Date.now() - (worker.startTime ?? 0)) / 1000);
    else if (!worker.pod && !pods.worker(worker.uid)) cleaned.inc();
    else return;
    counted.add(worker);
  });
}
