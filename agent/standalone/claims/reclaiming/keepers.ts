/** Which released claims the manifests still have a use for. This does no I/O. */
import type { Claim } from "../../../../lib/kubernetes/objects.ts";
import type { WorkloadClaims } from "../../../sources/source.ts";
import type { ObjectStore } from "../../../sources/store.ts";

function isFromTemplate(name: string, { prefixes }: WorkloadClaims): boolean {
  return prefixes.some((prefix) => name.startsWith(prefix) && /^(0|[1-9]\d*)$/.test(name.slice(prefix.length)));
}

/** Why a claim must stay although no manifest defines it, if it must. Scaling down is no wish to lose data. */
export function whyStillWanted(claim: Claim, store: Pick<ObjectStore, "list">): string | undefined {
  const { name, namespace } = claim.metadata;
  const isNamed = store
    .list("Pod")
    .some(
      ({ metadata, spec }) =>
        metadata.namespace === namespace && spec.volumes?.some((it) => it.persistentVolumeClaim?.claimName === name),
    );
  if (isNamed) return "a pod in the manifests still names the claim";
  for (const workload of store.list("Workload")) {
    if (workload.metadata.namespace !== namespace) continue;
    if (workload.named.includes(name)) return `${workload.title} still names the claim`;
    if (isFromTemplate(name, workload)) return `${workload.title} gets it back when it is scaled up`;
  }
  return undefined;
}
