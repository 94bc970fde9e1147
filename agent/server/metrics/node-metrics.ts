import { Gauge, type Registry } from "prom-client";
import { KUBERNETES_VERSION } from "../../../lib/version.ts";
import type { Agent } from "../../node/agent.ts";

/** The series on which the usual dashboards and alerts for kubelets join, and count pods. */
export function addNodeMetrics({ machine, pods }: Agent, registers: Registry[]): void {
  const gauge = (name: string, help: string, labelNames: string[] = []): Gauge =>
    new Gauge({ name, help, labelNames, registers });
  gauge("kubelet_node_name", "Always 1, with the node's name", ["node"]).labels(machine.name).set(1);
  const [major = "", minor = ""] = KUBERNETES_VERSION.slice(1).split(".");
  gauge("kubernetes_build_info", "Always 1, with the release that is followed", ["major", "minor", "git_version"])
    .labels(major, minor, `${KUBERNETES_VERSION}+volumelet`)
    .set(1);
  gauge("process_start_time_seconds", "When the agent started").set(performance.timeOrigin / 1000);
  new Gauge({
    name: "kubelet_running_pods",
    help: "Pods that have a running sandbox",
    registers,
    collect() {
      this.set(pods.workers.filter(({ containers }) => containers?.state.sandboxes.some((it) => it.ready)).length);
    },
  });
  new Gauge({
    name: "kubelet_running_containers",
    help: "Containers by state",
    labelNames: ["container_state"],
    registers,
    collect() {
      this.reset();
      for (const { containers } of pods.workers)
        for (const { state } of containers?.state.containers ?? []) this.labels(state).inc();
    },
  });
}
