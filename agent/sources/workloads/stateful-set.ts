/** Gives a StatefulSet's pod what is its own: its claims, its host name and its ordinal. */
import type { Claim } from "../../../lib/kubernetes/objects.ts";
import type { Replica, Workload } from "./workload.ts";
export function withIdentity({ metadata, spec }: Replica, set: Workload, ordinal: number): Replica {
  const { name, namespace = "default", ownerReferences } = metadata;
  const { volumeClaimTemplates = [], serviceName } = set.spec ?? {};
  const templates = volumeClaimTemplates.map((it) => ({ ...it, volume: it.metadata?.name ?? "" }));
  const claims = templates.map(
    (template): Claim => ({
      metadata: {
        labels: template.metadata?.labels ?? {},
        annotations: template.metadata?.annotations ?? {},
        name: `${template.volume}-${name}`,
        namespace,
        ownerReferences,
      },
      spec: template.spec ?? {},
    }),
  );
  const claimed = templates.map(({ volume }) => ({
    name: volume,
    persistentVolumeClaim: { claimName: `${volume}-${name}` },
  }));
  const others = (spec.volumes ?? []).filter((it) => !templates.some(({ volume }) => volume === it.name));
  const own = { ...spec, volumes: [...claimed, ...others], hostname: name };
  if (serviceName) own.subdomain = serviceName;
  const labels = {
    ...metadata.labels,
    "statefulset.kubernetes.io/pod-name": name,
    "apps.kubernetes.io/pod-index": String(ordinal),
  };
  return { metadata: { ...metadata, labels }, spec: own, claims };
}
