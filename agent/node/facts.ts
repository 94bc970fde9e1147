import { readFileSync, statfsSync } from "node:fs";
import { availableParallelism, hostname, networkInterfaces, totalmem } from "node:os";
import { dirname } from "node:path";
import { ARCHITECTURE, type Machine } from "../../lib/kubernetes/machine.ts";
import { bytesAsQuantity, millis, units } from "../../lib/kubernetes/quantity.ts";
import { namesIn } from "../../lib/records.ts";
import { thresholdAmount } from "../config/eviction.ts";
import type { Config } from "../config/settings.ts";

/** The address of the interface that has the default route, or else of any that is not the loopback. */
function defaultAddress(): string {
  const route = /^(\S+)\t00000000\t/m.exec(readFileSync("/proc/net/route", "utf8"))?.[1];
  const interfaces = networkInterfaces();
  const usable = [interfaces[route ?? ""] ?? [], ...Object.values(interfaces)]
    .flatMap((list) => list ?? [])
    .filter((it) => !it.internal);
  return (usable.find((it) => it.family === "IPv4") ?? usable.find((it) => !it.scopeid))?.address ?? "127.0.0.1";
}

function diskBytes(path: string): number {
  try {
    const { blocks, bsize } = statfsSync(path);
    return blocks * bsize;
  } catch {
    // The root directory may not exist yet.
    return path === "/" ? 0 : diskBytes(dirname(path));
  }
}

function hugePages(): [string, number][] {
  return namesIn("/sys/kernel/mm/hugepages").map((name) => {
    const size = Number(/\d+/.exec(name)?.[0]) * 1024;
    const count = Number(readFileSync(`/sys/kernel/mm/hugepages/${name}/nr_hugepages`, "utf8"));
    return [`hugepages-${bytesAsQuantity(size)}`, size * count];
  });
}

/** The key in `evictionHard` that keeps a part of a resource from the pods. */
const EVICTION_SIGNALS: Record<string, string> = {
  memory: "memory.available",
  "ephemeral-storage": "nodefs.available",
};

function resourcesOf(config: Config): Pick<Machine, "capacity" | "allocatable"> {
  const pages = hugePages();
  const bytes: Record<string, number> = {
    memory: totalmem(),
    "ephemeral-storage": diskBytes(config.rootDir),
    ...Object.fromEntries(pages),
  };
  const reserved = (resource: string, parse: (quantity: string) => number): number =>
    parse(config.kubeReserved[resource] ?? "0") + parse(config.systemReserved[resource] ?? "0");
  const margin = (resource: string): number => {
    const threshold = config.evictionHard[EVICTION_SIGNALS[resource] ?? ""] ?? "0";
    return thresholdAmount(threshold, bytes[resource] ?? 0);
  };

  const cores = availableParallelism();
  const capacity: Record<string, string> = { cpu: String(cores), pods: String(config.maxPods) };
  const cpu = Math.max(cores * 1000 - reserved("cpu", millis), 0);
  const allocatable: Record<string, string> = {
    cpu: cpu % 1000 ? `${cpu}m` : String(cpu / 1000),
    pods: String(config.maxPods),
  };
  for (const [resource, total] of Object.entries(bytes)) {
    const inHugePages = resource === "memory" ? pages.reduce((sum, [, size]) => sum + size, 0) : 0;
    capacity[resource] = bytesAsQuantity(total);
    allocatable[resource] = bytesAsQuantity(
      Math.max(total - reserved(resource, units) - margin(resource) - inHugePages, 0),
    );
  }
  return { capacity, allocatable };
}

export function describeMachine(config: Config): Machine {
  const name = (config.nodeName || hostname()).trim().toLowerCase();
  const platform = (prefix: string): Record<string, string> => ({
    [`${prefix}kubernetes.io/os`]: "linux",
    [`${prefix}kubernetes.io/arch`]: ARCHITECTURE,
  });
  const labels = { "kubernetes.io/hostname": name, ...platform(""), ...platform("beta."), ...config.nodeLabels };
  const given = config.nodeIps.filter((ip) => ip !== "0.0.0.0" && ip !== "::");
  return {
    name,
    labels,
    ownLabels: { ...labels },
    nodeRead: !config.kubeconfig,
    addresses: given.length > 0 ? given : [defaultAddress()],
    ...resourcesOf(config),
  };
}
