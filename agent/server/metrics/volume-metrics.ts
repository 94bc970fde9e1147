/** The state of the volumes, and the figures of the claims. */
import { plain } from "../../../lib/text/terminal.ts";
import type { VolumeStats } from "../../../plugins/plugin.ts";
import type { Agent } from "../../node/agent.ts";
import type { PodWorker } from "../../pods/lifecycle/worker.ts";
import type { PodReport } from "../../pods/status/report.ts";
import { volumesOf } from "../../pods/status/report.ts";
import type { Meters } from "./meters.ts";

const STATS: Record<string, [keyof VolumeStats, string]> = {
  capacity_bytes: ["capacityBytes", "The size of a claim's volume"],
  available_bytes: ["availableBytes", "The free bytes in a claim's volume"],
  used_bytes: ["usedBytes", "The bytes used in a claim's volume"],
  inodes: ["inodes", "The inodes that a claim's volume has"],
  inodes_free: ["inodesFree", "The free inodes in a claim's volume"],
  inodes_used: ["inodesUsed", "The inodes used in a claim's volume"],
};

type Volume = PodReport["volumes"][number];

function addTotals({ volumeView, reconstructed }: Agent, meters: Meters): void {
  meters
    .counter("reconstruct_volume_operations_total", "Volumes that were found on disk at the start")
    .inc(reconstructed.total);
  meters
    .counter("reconstruct_volume_operations_errors_total", "Of those, the ones that could not be identified")
    .inc(reconstructed.unidentified);
  const worlds = { desired_state_of_world: volumeView.desired, actual_state_of_world: volumeView.actual };
  const help = "Volumes in the desired and the actual state";
  meters.polledGauge("volume_manager_total_volumes", help, ["plugin_name", "state"], (totals) => {
    for (const [state, world] of Object.entries(worlds)) {
      for (const [mount] of world.volumeNames().map((name) => world.mountsOf(name)))
        if (mount) totals.labels(plain(mount.plugin), state).inc();
    }
  });
}

/** Returns what sets the gauges from the reports of the pods' volumes, which are made once for all of them. */
export function addVolumeMetrics(agent: Agent, meters: Meters): () => void {
  addTotals(agent, meters);
  const orphanErrors = meters.gauge(
    "kubelet_orphan_pod_cleaned_volumes_errors",
    "Orphaned pods whose volumes cannot be cleaned up",
  );
  const stuck = meters.gauge(
    "volumelet_volume_stuck_seconds",
    "How long a pod's volume has been neither mounted nor gone, or has had a problem",
    ["namespace", "pod", "volume", "reason"],
  );
  const claimLabels = ["namespace", "persistentvolumeclaim"];
  const abnormal = meters.gauge(
    "kubelet_volume_stats_health_status_abnormal",
    "1 if the driver says that a claim's volume is unwell",
    claimLabels,
  );
  const stats = Object.entries(STATS).map(
    ([name, [key, help]]) => [key, meters.gauge(`kubelet_volume_stats_${name}`, help, claimLabels)] as const,
  );

  const noteStuck = (worker: PodWorker, { name, state, problem }: Volume): void => {
    if (!problem && state === "mounted") return;
    const began = problem?.since ? Date.parse(problem.since) : worker.changedAt;
    const { namespace = "", name: pod = worker.uid } = worker.identity ?? {};
    stuck.labels(namespace, pod, plain(name), problem?.reason ?? "Waiting").set((Date.now() - began) / 1000);
  };
  const noteUsage = ({ claim, usage }: Volume): void => {
    if (!claim || !usage) return;
    const labels = claim.split("/");
    abnormal.labels(...labels).set(usage.abnormal ? 1 : 0);
    for (const [key, gauge] of stats) if (usage[key] !== undefined) gauge.labels(...labels).set(Number(usage[key]));
  };

  return () => {
    for (const gauge of [orphanErrors, stuck, abnormal, ...stats.map(([, own]) => own)]) gauge.reset();
    for (const worker of agent.pods.workers) {
      const volumes = volumesOf(worker.uid, agent);
      if (!worker.pod && (worker.failure || volumes.some(({ problem }) => problem))) orphanErrors.inc();
      for (const volume of volumes) {
        noteStuck(worker, volume);
        noteUsage(volume);
      }
    }
  };
}
