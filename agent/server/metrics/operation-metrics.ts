import { plain } from "../../../lib/text/terminal.ts";
import { goStatus } from "../../cluster/volumes/words.ts";
import type { Agent } from "../../node/agent.ts";
import type { Operation } from "../../volumes/planner.ts";
import type { Meters } from "./meters.ts";

/** The kubelet's buckets. */
const STORAGE_BUCKETS = [0.1, 0.25, 0.5, 1, 2.5, 5, 10, 15, 25, 50, 120, 300, 600];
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

function pluginOf(operation: Operation): string {
  if ("wanted" in operation) return operation.wanted.plugin;
  return "mount" in operation ? operation.mount.plugin : operation.device.plugin;
}

function serviceOf(method: string): string {
  if (method.startsWith("Node")) return "Node";
  return method.startsWith("GetPlugin") ? "Identity" : "Controller";
}

export function addOperationMetrics({ volumeView, reporter }: Agent, meters: Meters): void {
  const operations = meters.histogram(
    "storage_operation_duration_seconds",
    "How long volume operations took",
    ["volume_plugin", "operation_name", "status", "migrated"],
    STORAGE_BUCKETS,
  );
  volumeView.onAttempt(({ operation, startedAt, finishedAt = startedAt, failure }) => {
    operations
      .labels(plain(pluginOf(operation)), OPERATIONS[operation.op], failure ? "fail-unknown" : "success", "false")
      .observe((finishedAt - startedAt) / 1000);
  });
  const calls = meters.histogram(
    "csi_operations_seconds",
    "How long calls to CSI drivers took",
    ["driver_name", "method_name", "grpc_status_code", "migrated"],
    STORAGE_BUCKETS,
  );
  reporter.onCall(({ type, driver, method, status, seconds }) => {
    if (type !== "csi") return;
    calls.labels(plain(driver), `/csi.v1.${serviceOf(method)}/${method}`, goStatus(status), "false").observe(seconds);
  });
}
