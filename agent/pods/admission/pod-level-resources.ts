/** The API server's rules for `spec.resources`. A pod from a manifest that broke them would not be bounded as it says. */
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import { amountOf, containersAmount, podLevelAmount } from "../../../lib/kubernetes/resources.ts";

export interface Contradiction {
  field: string;
  why: string;
}

export function resourceContradictions(pod: Pod): Contradiction[] {
  const found: Contradiction[] = [];
  for (const kind of ["limits", "requests"] as const) {
    for (const [resource, quantity] of Object.entries(pod.spec.resources?.[kind] ?? {})) {
      const why = flawOf(pod, kind, resource);
      if (why) found.push({ field: `spec.resources.${kind}.${resource}`, why: `is ${quantity}, ${why}` });
    }
  }
  return found;
}

function flawOf(pod: Pod, kind: "limits" | "requests", resource: string): string | undefined {
  if (!/^(cpu|memory|hugepages-.+)$/.test(resource)) return "but only cpu, memory and huge pages can be set on a pod";
  const amount = podLevelAmount(pod, kind, resource);
  if (amount < containersAmount(pod, "requests", resource)) return "which is less than its containers ask for together";
  if (kind === "requests") return undefined;
  if (amount < podLevelAmount(pod, "requests", resource)) return "which is less than the pod's request";
  const larger = pod.spec.containers.find((container) => amountOf(container, "limits", resource) > amount);
  return larger && `which is less than the limit of container "${larger.name}"`;
}
