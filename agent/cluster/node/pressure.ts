/** The Node's conditions for memory, disk and process IDs that run short. */
import { readFileSync, statfsSync } from "node:fs";
import type { V1NodeCondition } from "@kubernetes/client-node";
import { ifExists } from "../../../lib/errors.ts";
import { thresholdAmount } from "../../config/eviction.ts";
import type { Config } from "../../config/settings.ts";

interface Supply {
  free: number;
  total: number;
}

interface Pressure {
  type: string;
  /** Its key in `evictionHard`. */
  signal: string;
  measure(config: Config): Supply;
  /** The kubelet's words. */
  fine: { reason: string; message: string };
  short: { reason: string; message: string };
}

export const textOf = (path: string): string => ifExists(() => readFileSync(path, "utf8"))?.trim() ?? "";

function memory(): Supply {
  const figures = textOf("/proc/meminfo");
  const bytes = (field: string): number => Number(new RegExp(`^${field}: +(\\d+)`, "m").exec(figures)?.[1]) * 1024;
  return { free: bytes("MemAvailable"), total: bytes("MemTotal") };
}

function disk({ rootDir }: Config): Supply {
  const { bavail, blocks, bsize } = statfsSync(rootDir);
  return { free: bavail * bsize, total: blocks * bsize };
}

function pids(): Supply {
  const total = Number(textOf("/proc/sys/kernel/pid_max"));
  const running = Number(/\/(\d+)/.exec(textOf("/proc/loadavg"))?.[1]);
  return { free: total - running, total };
}

const PRESSURES: Pressure[] = [
  {
    type: "MemoryPressure",
    signal: "memory.available",
    measure: memory,
    fine: { reason: "KubeletHasSufficientMemory", message: "kubelet has sufficient memory available" },
    short: { reason: "KubeletHasInsufficientMemory", message: "kubelet has insufficient memory available" },
  },
  {
    type: "DiskPressure",
    signal: "nodefs.available",
    measure: disk,
    fine: { reason: "KubeletHasNoDiskPressure", message: "kubelet has no disk pressure" },
    short: { reason: "KubeletHasDiskPressure", message: "kubelet has disk pressure" },
  },
  {
    type: "PIDPressure",
    signal: "pid.available",
    measure: pids,
    fine: { reason: "KubeletHasSufficientPID", message: "kubelet has sufficient PID available" },
    short: { reason: "KubeletHasInsufficientPID", message: "kubelet has insufficient PID available" },
  },
];

export function pressures(config: Config): V1NodeCondition[] {
  return PRESSURES.map(({ type, signal, measure, fine, short }) => {
    const { free, total } = measure(config);
    const threshold = config.evictionHard[signal] ?? "0";
    if (free < thresholdAmount(threshold, total))
      return {
        type,
        status: "True",
        reason: short.reason,
        message: `${short.message}: ${signal} is below ${threshold}`,
      };
    return { type, status: "False", ...fine };
  });
}
