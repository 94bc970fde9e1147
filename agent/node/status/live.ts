import { podReport } from "../../pods/status/report.ts";
import { driverReports } from "../drivers.ts";
import type { Role, RunningNode } from "../modes/role.ts";
import { type NodeStatus, nodeStatus } from "./status.ts";

export function liveStatus(node: RunningNode, role: Role): NodeStatus {
  const { config, mode, host, machine, store, volumeView, pods, engine } = node;
  const trouble = engine?.runtime.trouble;
  const ofRuntime = trouble ? [{ reason: "RuntimeUnavailable", message: trouble }] : [];
  const parts = {
    node: {
      name: machine.name,
      mode,
      root: host.layout.root,
      runtime: config.runtimeEndpoint,
      agentRunning: true,
      synced: volumeView.desired.synced,
    },
    pods: pods.workers.map((worker) => podReport(worker, node)),
    volumes: volumeView.deviceReports(),
    claims: role.claims(),
    drivers: driverReports(node),
  };
  return nodeStatus(parts, store, [...ofRuntime, ...role.problems()]);
}
