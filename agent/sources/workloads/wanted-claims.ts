/** The claims that a workload keeps from being pruned, even while it runs no pod. */
import type { WorkloadClaims } from "../source.ts";
import type { Workload } from "./workload.ts";

/** `undefined` for a workload that has no use for any claim. */
export function claimsOfWorkload({ kind, metadata, spec = {} }: Workload): WorkloadClaims | undefined {
  const templates = (spec.volumeClaimTemplates ?? []).map((it) => it.metadata?.name);
  const named = (spec.template?.spec?.volumes ?? [])
    .filter(({ name }) => !templates.includes(name))
    .flatMap((volume) => volume.persistentVolumeClaim?.claimName ?? []);
  const retained = spec.persistentVolumeClaimRetentionPolicy?.whenScaled === "Delete" ? [] : templates;
  if (named.length + retained.length === 0) return undefined;
  return {
    metadata: { name: `${kind}/${metadata.name}`, namespace: metadata.namespace },
    title: `${kind} ${metadata.name}`,
    named,
    prefixes: retained.map((template) => `${template}-${metadata.name}-`),
  };
}
