/** What a pod's requests and limits mean to the kernel. */
import type { V1Container } from "@kubernetes/client-node";
import type { Resources } from "../../../cri/generated/runtime/v1/Resources.ts";
import type { Machine } from "../../../lib/kubernetes/machine.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity, units } from "../../../lib/kubernetes/quantity.ts";
import {
  amountOf,
  containerLimit,
  containersAmount,
  isSidecar,
  podAmount,
  podLevelAmount,
  podLimit,
} from "../../../lib/kubernetes/resources.ts";

export type QosClass = "Guaranteed" | "Burstable" | "BestEffort";

export const CPU_PERIOD_MICROS = 100_000;
const GUARANTEED_OOM_SCORE = -997;

export function qosClass(pod: Pod): QosClass {
  // The API server refuses a status that names another class than the one that it gave the pod.
  if (pod.metadata.resourceVersion && pod.status?.qosClass) return pod.status.qosClass as QosClass;
  const ofPod = ["cpu", "memory"].map((resource) => ({
    request: podLevelAmount(pod, "requests", resource),
    limit: podLevelAmount(pod, "limits", resource),
  }));
  const ofContainers = [...(pod.spec.initContainers ?? []), ...pod.spec.containers].flatMap((container) =>
    ["cpu", "memory"].map((resource) => ({
      request: amountOf(container, "requests", resource),
      limit: amountOf(container, "limits", resource),
    })),
  );
  const amounts = ofPod.some(({ request }) => request > 0) ? ofPod : ofContainers;
  if (amounts.every(({ request, limit }) => request + limit === 0)) return "BestEffort";
  return amounts.every(({ request, limit }) => limit > 0 && request === limit) ? "Guaranteed" : "Burstable";
}

/** The kernel accepts 2 to 262144 shares, and a quota of at least 1 ms. */
export const cpuShares = (millicores: number): number =>
  Math.min(Math.max(Math.floor((millicores * 1024) / 1000), 2), 262_144);
const cpuQuota = (millicores: number): number =>
  millicores > 0 ? Math.max((millicores * CPU_PERIOD_MICROS) / 1000, 1000) : 0;

/** Each container's part of the memory that the pod asks for beyond what its containers do. */
function spareMemory(pod: Pod): number {
  const spare = podLevelAmount(pod, "requests", "memory") - containersAmount(pod, "requests", "memory");
  const containers = pod.spec.containers.length + (pod.spec.initContainers?.length ?? 0);
  return Math.floor(Math.max(spare, 0) / containers);
}

/** A container that asks for no CPU is weighed by its limit, which may be the pod's. */
function weighedCpu(pod: Pod, container: V1Container): number {
  const asks = container.resources?.requests?.cpu !== undefined;
  return asks ? amountOf(container, "requests", "cpu") : containerLimit(pod, container, "cpu");
}

/** Under memory pressure the kernel kills first what asked for least. */
function oomScore(pod: Pod, container: V1Container, machine: Machine): number {
  const qos = qosClass(pod);
  if (qos === "Guaranteed" || pod.spec.priorityClassName === "system-node-critical") return GUARANTEED_OOM_SCORE;
  if (qos === "BestEffort") return 1000;
  const spare = spareMemory(pod);
  const scoreOf = (it: V1Container): number =>
    1000 - Math.floor((1000 * (amountOf(it, "requests", "memory") + spare)) / units(machine.capacity.memory ?? "1"));
  // A sidecar must not go before the containers that it serves.
  const ceiling = isSidecar(container) ? Math.max(...pod.spec.containers.map(scoreOf)) : 1000;
  return Math.min(Math.max(Math.min(scoreOf(container), ceiling), 1000 + GUARANTEED_OOM_SCORE), 999);
}

export interface ResourceSettings {
  machine: Machine;
  cpuCfsQuota: boolean;
  /** The node has the unified cgroup hierarchy. */
  cgroupV2: boolean;
  hasSwapController: boolean;
}

export function containerResources(pod: Pod, container: V1Container, settings: ResourceSettings): Resources {
  const { machine, cpuCfsQuota, cgroupV2, hasSwapController } = settings;
  const memory = containerLimit(pod, container, "memory");
  const hugePages = Object.keys(machine.capacity).filter((name) => name.startsWith("hugepages-"));
  const resources: Resources = {
    cpuShares: cpuShares(weighedCpu(pod, container)),
    memoryLimitInBytes: memory,
    oomScoreAdj: oomScore(pod, container, machine),
    hugepageLimits: hugePages.map((name) => ({
      pageSize: bytesAsQuantity(units(name.slice("hugepages-".length))).replace("i", "B"),
      limit: containerLimit(pod, container, name),
    })),
  };
  if (cpuCfsQuota) {
    resources.cpuPeriod = CPU_PERIOD_MICROS;
    resources.cpuQuota = cpuQuota(containerLimit(pod, container, "cpu"));
  }
  if (cgroupV2) resources.unified = { "memory.oom.group": "1" };
  if (!hasSwapController) return resources;
  // No swap, as with the kubelet's default. In version 1 the limit covers memory and swap together.
  if (cgroupV2) resources.unified = { ...resources.unified, "memory.swap.max": "0" };
  else resources.memorySwapLimitInBytes = memory;
  return resources;
}

export interface PodResources {
  cpuShares: number;
  cpuPeriod: number;
  /** 0 is no limit, here and below. */
  cpuQuota: number;
  memoryLimitInBytes: number;
}

export function podResources(pod: Pod, { cpuCfsQuota }: Pick<ResourceSettings, "cpuCfsQuota">): PodResources {
  return {
    cpuShares: cpuShares(podAmount(pod, "requests", "cpu")),
    cpuPeriod: CPU_PERIOD_MICROS,
    cpuQuota: cpuCfsQuota ? cpuQuota(podLimit(pod, "cpu") ?? 0) : 0,
    memoryLimitInBytes: podLimit(pod, "memory") ?? 0,
  };
}
