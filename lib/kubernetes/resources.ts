import type { V1Container } from "@kubernetes/client-node";
import type { Pod } from "./objects.ts";
import { millis, units } from "./quantity.ts";

/** An init container that keeps running beside the others. */
export const isSidecar = (container: V1Container): boolean => container.restartPolicy === "Always";

/** A container's request or limit: thousandths for CPU, else whole units. A missing request equals the limit. */
export function amountOf(container: V1Container, kind: "requests" | "limits", resource: string): number {
  const quantity = container.resources?.[kind]?.[resource] ?? container.resources?.limits?.[resource];
  if (quantity === undefined) return 0;
  return resource === "cpu" ? millis(quantity) : units(quantity);
}

/** What `spec.resources` says, or 0. A missing request is that of the containers, or else equals the limit. */
export function podLevelAmount(pod: Pod, kind: "requests" | "limits", resource: string): number {
  const { resources } = pod.spec;
  const stated = amountOf({ name: "", resources }, kind, resource);
  if (stated === 0 || resources?.[kind]?.[resource] !== undefined) return stated;
  return containersAmount(pod, kind, resource) || stated;
}

/** What a pod takes of the node. */
export function podAmount(pod: Pod, kind: "requests" | "limits", resource: string): number {
  const overhead = amountOf({ name: "", resources: { limits: pod.spec.overhead } }, "limits", resource);
  return (podLevelAmount(pod, kind, resource) || containersAmount(pod, kind, resource)) + overhead;
}

/** A container without a limit has that of its pod. */
export const containerLimit = (pod: Pod, container: V1Container, resource: string): number =>
  amountOf(container, "limits", resource) || podLevelAmount(pod, "limits", resource);

/** The most that a pod's containers ask for at one time. */
export function containersAmount(pod: Pod, kind: "requests" | "limits", resource: string): number {
  let sidecars = 0;
  let peak = 0;
  for (const container of pod.spec.initContainers ?? []) {
    const amount = amountOf(container, kind, resource);
    peak = Math.max(peak, sidecars + amount);
    if (isSidecar(container)) sidecars += amount;
  }
  const running = pod.spec.containers.reduce((sum, container) => sum + amountOf(container, kind, resource), sidecars);
  return Math.max(peak, running);
}

/** The resources that a pod or any of its containers names. */
export function resourceNames(pod: Pod): string[] {
  const askers = [pod.spec, ...(pod.spec.initContainers ?? []), ...pod.spec.containers];
  const names = askers.flatMap(({ resources }) =>
    Object.keys({ ...pod.spec.overhead, ...resources?.requests, ...resources?.limits }),
  );
  return [...new Set(names)];
}

/** A device, or another resource that is not Kubernetes's own. */
export const isExtended = (resource: string): boolean => resource.includes("/");

export const asksForExtended = (pod: Pod): boolean => resourceNames(pod).some(isExtended);

/** The limit of the pod as a whole. There is none if any container lacks one. */
export function podLimit(pod: Pod, resource: string): number | undefined {
  const containers = [...(pod.spec.initContainers ?? []), ...pod.spec.containers];
  const limited = containers.every((container) => containerLimit(pod, container, resource) > 0);
  return limited ? podAmount(pod, "limits", resource) : undefined;
}
