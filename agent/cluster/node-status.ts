/** What the node says of itself. */
import { readFileSync, statfsSync } from "node:fs";
import { release } from "node:os";
import type { V1NodeCondition, V1NodeStatus } from "@kubernetes/client-node";
import { ifExists, messageOf } from "../../plugins/errors.ts";
import { units } from "../../plugins/quantity.ts";
import type { Config } from "../config/settings.ts";
import { ARCHITECTURE, type Machine } from "../node-facts.ts";
import type { Runtime } from "../pods/runtime.ts";
import { bootId } from "../records.ts";
import { KUBERNETES_VERSION } from "../version.ts";

const textOf = (path: string): string => ifExists(() => readFileSync(path, "utf8"))?.trim() ?? "";

/** Why pods cannot run here, if they cannot. */
async function whyNotReady(runtime: Runtime | undefined): Promise<string | undefined> {
  try {
    const { status } = (await runtime?.client.call("Status", {}, { signal: AbortSignal.timeout(5000) })) ?? {};
    const unmet = status?.conditions.find((it) => /^(Runtime|Network)Ready$/.test(it.type) && !it.status);
    return (
      unmet &&
      `container runtime ${unmet.type === "NetworkReady" ? "network " : ""}not ready: ${unmet.reason}: ${unmet.message}`
    );
  } catch (error) {
    return messageOf(error);
  }
}

function pressures({ evictionHard, rootDir }: Config): V1NodeCondition[] {
  const memory = (field: string): number =>
    Number(new RegExp(`^${field}: +(\\d+)`, "m").exec(textOf("/proc/meminfo"))?.[1]) * 1024;
  const { bavail, blocks, bsize } = statfsSync(rootDir);
  const [pids, running] = [
    Number(textOf("/proc/sys/kernel/pid_max")),
    Number(/\/(\d+)/.exec(textOf("/proc/loadavg"))?.[1]),
  ];
  const condition = (
    type: string,
    signal: string,
    [free, total]: number[],
    [fine, short]: string[],
  ): V1NodeCondition => {
    const threshold = evictionHard[signal] ?? "0";
    const pressed =
      (free ?? 0) < (threshold.endsWith("%") ? ((total ?? 0) * Number.parseFloat(threshold)) / 100 : units(threshold));
    return {
      type,
      status: pressed ? "True" : "False",
      reason: pressed ? short : fine,
      message: `${signal} is ${pressed ? "below" : "not below"} ${threshold}`,
    };
  };
  return [
    condition(
      "MemoryPressure",
      "memory.available",
      [memory("MemAvailable"), memory("MemTotal")],
      ["KubeletHasSufficientMemory", "KubeletHasInsufficientMemory"],
    ),
    condition(
      "DiskPressure",
      "nodefs.available",
      [bavail * bsize, blocks * bsize],
      ["KubeletHasNoDiskPressure", "KubeletHasDiskPressure"],
    ),
    condition(
      "PIDPressure",
      "pid.available",
      [pids - running, pids],
      ["KubeletHasSufficientPID", "KubeletHasInsufficientPID"],
    ),
  ];
}

/** Without times, so that two of them can be compared. */
export async function describeNode(
  config: Config,
  machine: Machine,
  runtime: Runtime | undefined,
): Promise<V1NodeStatus> {
  const trouble = await whyNotReady(runtime);
  const ready = {
    type: "Ready",
    status: trouble ? "False" : "True",
    reason: trouble ? "KubeletNotReady" : "KubeletReady",
    message: trouble ?? "volumelet is posting ready status",
  };
  return {
    capacity: { ...machine.capacity },
    allocatable: { ...machine.allocatable },
    addresses: [
      ...machine.addresses.map((address) => ({ type: "InternalIP", address })),
      { type: "Hostname", address: machine.name },
    ],
    daemonEndpoints: { kubeletEndpoint: { Port: config.port } as never },
    conditions: [...pressures(config), ready],
    nodeInfo: {
      machineID: textOf("/etc/machine-id"),
      systemUUID: textOf("/sys/class/dmi/id/product_uuid"),
      bootID: bootId(),
      kernelVersion: release(),
      osImage: /^PRETTY_NAME="?([^"\n]*)/m.exec(textOf("/etc/os-release"))?.[1] ?? "Linux",
      containerRuntimeVersion: runtime?.info
        ? `${runtime.info.name}://${runtime.info.version.replace(/^v/, "")}`
        : "none://",
      kubeletVersion: `${KUBERNETES_VERSION}+volumelet`,
      kubeProxyVersion: "",
      operatingSystem: "linux",
      architecture: ARCHITECTURE,
    },
  };
}
