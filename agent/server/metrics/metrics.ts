import { Counter, Gauge, Histogram, Registry } from "prom-client";
import { plain } from "../../../lib/text/terminal.ts";
import type { DriverCall } from "../../../plugins/host/drivers.ts";
import type { VolumeStats } from "../../../plugins/plugin.ts";
import { goStatus } from "../../cluster/volumes/words.ts";
import type { Agent } from "../../node/agent.ts";
import type { PodWorker } from "../../pods/lifecycle/worker.ts";
import { volumesOf } from "../../pods/status/report.ts";
import type { Operation } from "../../volumes/planner.ts";
import { addNodeMetrics } from "./node-metrics.ts";

/** The kubelet's buckets and names, so that dashboards and alerts carry over. */
const STORAGE_BUCKETS = [0.1, 0.25, 0.5, 1, 2.5, 5, 10, 15, 25, 50, 120, 300, 600];
const START_BUCKETS = [
  0.5, 1, 2, 3, 4, 5, 6, 8, 10, 20, 30, 45, 60, 120, 180, 240, 300, 360, 480, 600, 900, 1200, 1800, 2700, 3600,
];
const OPERATIONS: Record<Operation["op"], string> = {
  attach: "volume_attach",
  mountDevice: "mount_device",
  mount: "volume_mount",
  refresh: "volume_mount",
  expand: "volume_fs_resize",
  unmount: "volume_unmount",
  unmountDevice: "unmount_device",
  detach: "volume_detach",
};
const STATS: Record<string, [keyof VolumeStats, string]> = {
  capacity_bytes: ["capacityBytes", "The size of a claim's volume"],
  available_bytes: ["availableBytes", "The free bytes in a claim's volume"],
  used_bytes: ["usedBytes", "The bytes used in a claim's volume"],
  inodes: ["inodes", "The inodes that a claim's volume has"],
  inodes_free: ["inodesFree", "The free inodes in a claim's volume"],
  inodes_used: ["inodesUsed", "The inodes used in a claim's volume"],
};

/** Starts counting. Returns what gives the text for `/metrics`. */
export function watchMetrics(agent: Agent): () => Promise<string> {
  const { volumeView, pods, monitor, reporter, config } = agent;
  const registers = [new Registry()];
  const histogram = (name: string, help: string, labelNames: string[], buckets = STORAGE_BUCKETS): Histogram =>
    new Histogram({ name, help, labelNames, buckets, registers });
  const gauge = (name: string, help: string, labelNames: string[] = []): Gauge =>
    new Gauge({ name, help, labelNames, registers });
  const counter = (name: string, help: string): Counter => new Counter({ name, help, registers });

  addNodeMetrics(agent, registers);

  const operations = histogram("storage_operation_duration_seconds", "How long volume operations took", [
    "volume_plugin",
    "operation_name",
    "status",
    "migrated",
  ]);
  volumeView.onAttempt(({ operation, startedAt, finishedAt = startedAt, failure }) => {
    const { plugin } =
      "wanted" in operation ? operation.wanted : "mount" in operation ? operation.mount : operation.device;
    operations
      .labels(plain(plugin), OPERATIONS[operation.op], failure ? "fail-unknown" : "success", "false")
      .observe((finishedAt - startedAt) / 1000);
  });
  const calls = histogram("csi_operations_seconds", "How long calls to CSI drivers took", [
    "driver_name",
    "method_name",
    "grpc_status_code",
    "migrated",
  ]);
  reporter.onCall(({ type, driver, method, status, seconds }: DriverCall) => {
    const service = method.startsWith("Node") ? "Node" : method.startsWith("GetPlugin") ? "Identity" : "Controller";
    if (type === "csi")
      calls.labels(plain(driver), `/csi.v1.${service}/${method}`, goStatus(status), "false").observe(seconds);
  });

  const starts = histogram(
    "kubelet_pod_start_duration_seconds",
    "From the node first seeing a pod to its running",
    [],
    START_BUCKETS,
  );
  const [counted, since] = [new WeakSet<PodWorker>(), Date.now() - process.uptime() * 1000];
  const cleaned = gauge(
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
  counter("reconstruct_volume_operations_total", "Volumes that were found on disk at the start").inc(
    agent.reconstructed.total,
  );
  counter("reconstruct_volume_operations_errors_total", "Of those, the ones that could not be identified").inc(
    agent.reconstructed.unidentified,
  );

  const totals = gauge("volume_manager_total_volumes", "Volumes in the desired and the actual state", [
    "plugin_name",
    "state",
  ]);
  const orphanErrors = gauge(
    "kubelet_orphan_pod_cleaned_volumes_errors",
    "Orphaned pods whose volumes cannot be cleaned up",
  );
  const stuck = gauge(
    "volumelet_volume_stuck_seconds",
    "How long a pod's volume has been neither mounted nor gone, or has had a problem",
    ["namespace", "pod", "volume", "reason"],
  );
  const claimLabels = ["namespace", "persistentvolumeclaim"];
  const abnormal = gauge(
    "kubelet_volume_stats_health_status_abnormal",
    "1 if the driver says that a claim's volume is unwell",
    claimLabels,
  );
  const stats = Object.entries(STATS).map(
    ([name, [key, help]]) => [key, gauge(`kubelet_volume_stats_${name}`, help, claimLabels)] as const,
  );

  return async () => {
    await monitor.measure(volumeView.actual.mounts(), { maxAgeMs: config.volumeStatsMs, waitMs: 1000 });
    for (const it of [totals, orphanErrors, stuck, abnormal, ...stats.map(([, own]) => own)]) it.reset();
    for (const [state, world] of [
      ["desired_state_of_world", volumeView.desired],
      ["actual_state_of_world", volumeView.actual],
    ] as const) {
      for (const [mount] of world.volumeNames().map((name) => world.mountsOf(name)))
        if (mount) totals.labels(plain(mount.plugin), state).inc();
    }
    for (const worker of pods.workers) {
      const reports = volumesOf(worker.uid, agent);
      if (!worker.pod && (worker.failure || reports.some(({ problem }) => problem))) orphanErrors.inc();
      for (const { name, state, problem, claim, usage } of reports) {
        const began = problem?.since ? Date.parse(problem.since) : worker.changedAt;
        const { namespace = "", name: pod = worker.uid } = worker.identity ?? {};
        if (problem || state !== "mounted")
          stuck.labels(namespace, pod, plain(name), problem?.reason ?? "Waiting").set((Date.now() - began) / 1000);
        if (!claim || !usage) continue;
        abnormal.labels(...claim.split("/")).set(usage.abnormal ? 1 : 0);
        for (const [key, own] of stats)
          if (usage[key] !== undefined) own.labels(...claim.split("/")).set(Number(usage[key]));
      }
    }
    return (await registers[0]?.metrics()) ?? "";
  };
}
