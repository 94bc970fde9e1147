import { KUBERNETES_VERSION } from "../../../lib/version.ts";
import type { Agent } from "../../node/agent.ts";
import type { Meters } from "./meters.ts";

/** The series on which the usual dashboards and alerts for kubelets join, and count pods. */
export function addNodeMetrics({ machine, pods }: Agent, meters: Meters): void {
  meters.gauge("kubelet_node_name", "Always 1, with the node's name", ["node"]).labels(machine.name).set(1);
  const [major = "", minor = ""] = KUBERNETES_VERSION.slice(1).split(".");
  meters
    .gauge("kubernetes_build_info", "Always 1, with the release that is followed", ["major", "minor", "git_version"])
    .labels(major, minor, `${KUBERNETES_VERSION}+volumelet`)
    .set(1);
  meters.gauge("process_start_time_seconds", "When the agent started").set(performance.timeOrigin / 1000);
  meters.polledGauge("kubelet_running_pods", "Pods that have a running sandbox", [], (running) =>
    running.set(pods.workers.filter(({ containers }) => containers?.state.sandboxes.some((it) => it.ready)).length),
  );
  meters.polledGauge("kubelet_running_containers", "Containers by state", ["container_state"], (byState) => {
    for (const { containers } of pods.workers)
      for (const { state } of containers?.state.containers ?? []) byState.labels(state).inc();
  });
}
