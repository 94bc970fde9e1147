import type * as k8s from "@kubernetes/client-node";
import type { Claim, Named, Pod } from "../../../lib/kubernetes/objects.ts";
import type { WorkloadClaims } from "../source.ts";
import type { Rules } from "../validation/rules.ts";
import { validatePodSpec } from "../validation/validate-pod.ts";
import { validateClaimSpec } from "../validation/validate-volumes.ts";
import { derivedUid } from "./pod-uid.ts";

/** Far more than one node can run. */
export const MAX_REPLICAS = 5000;

/** The fields that the workload kinds have between them. */
export type Workload = Named<{
  kind: string;
  apiVersion: string;
  spec?: Partial<
    Pick<
      k8s.V1StatefulSetSpec,
      | "replicas"
      | "template"
      | "serviceName"
      | "ordinals"
      | "volumeClaimTemplates"
      | "persistentVolumeClaimRetentionPolicy"
    >
  > &
    Pick<k8s.V1JobSpec, "suspend" | "activeDeadlineSeconds" | "completions" | "parallelism">;
}>;

export function makePod(metadata: Named<unknown>["metadata"], spec: k8s.V1PodSpec): Pod {
  const { name, namespace = "default", labels, annotations, ownerReferences } = metadata;
  const uid = metadata.uid ?? derivedUid(namespace, name, spec);
  const own = {
    ...(labels && { labels }),
    ...(annotations && { annotations }),
    ...(ownerReferences && { ownerReferences }),
  };
  return { apiVersion: "v1", kind: "Pod", metadata: { name, namespace, uid, ...own }, spec };
}

export function validateWorkload({ kind, spec }: Workload, top: Rules): void {
  const rules = top.at("spec");
  const template = rules.at("template", "spec");
  rules.at("replicas").range(spec?.replicas, 0, MAX_REPLICAS);
  rules.at("ordinals", "start").range(spec?.ordinals?.start, 0, 2 ** 31 - 1);
  rules.each("volumeClaimTemplates", spec?.volumeClaimTemplates, (claim, at) => {
    at.at("metadata", "name").name(claim.metadata?.name, "label");
    validateClaimSpec(claim.spec, at.at("spec"));
  });
  if (!spec?.template?.spec) {
    template.fail("is required");
    return;
  }
  validatePodSpec(
    spec.template.spec,
    template,
    (spec.volumeClaimTemplates ?? []).map((claim) => claim.metadata?.name ?? ""),
  );
  const { restartPolicy = "Always" } = spec.template.spec;
  if (kind === "Job")
    template.at("restartPolicy").check(restartPolicy !== "Always", "must be OnFailure or Never in a Job");
  else template.at("restartPolicy").check(restartPolicy === "Always", `must be Always in a ${kind}`);
}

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

/** The pods and claims that the workload's controller would make for one node. */
export function expandWorkload(workload: Workload): { pods: Pod[]; claims: Claim[] } {
  const { kind, apiVersion, metadata, spec = {} } = workload;
  const { namespace = "default" } = metadata;
  const single = kind === "DaemonSet" || kind === "Job";
  const count = spec.suspend ? 0 : single ? 1 : (spec.replicas ?? 1);
  const result = { pods: [] as Pod[], claims: [] as Claim[] };
  const ownerReferences = [{ apiVersion, kind, name: metadata.name, uid: metadata.uid ?? "", controller: true }];

  for (let index = 0; index < count; index++) {
    const ordinal = index + (spec.ordinals?.start ?? 0);
    const name = single ? metadata.name : `${metadata.name}-${ordinal}`;
    const podSpec: k8s.V1PodSpec = { containers: [], ...spec.template?.spec };
    let labels = spec.template?.metadata?.labels;
    if (kind === "Job" && spec.activeDeadlineSeconds) podSpec.activeDeadlineSeconds ??= spec.activeDeadlineSeconds;
    if (kind === "StatefulSet") {
      const templates = (spec.volumeClaimTemplates ?? []).map((it) => ({ ...it, volume: it.metadata?.name ?? "" }));
      for (const { volume, metadata: own, spec: claimSpec = {} } of templates) {
        result.claims.push({
          metadata: {
            labels: own?.labels ?? {},
            annotations: own?.annotations ?? {},
            name: `${volume}-${name}`,
            namespace,
            ownerReferences,
          },
          spec: claimSpec,
        });
      }
      podSpec.volumes = [
        ...templates.map(({ volume }) => ({ name: volume, persistentVolumeClaim: { claimName: `${volume}-${name}` } })),
        ...(podSpec.volumes ?? []).filter((it) => !templates.some(({ volume }) => volume === it.name)),
      ];
      podSpec.hostname = name;
      if (spec.serviceName) podSpec.subdomain = spec.serviceName;
      labels = {
        ...labels,
        "statefulset.kubernetes.io/pod-name": name,
        "apps.kubernetes.io/pod-index": String(ordinal),
      };
    }
    result.pods.push(
      makePod({ name, namespace, labels, annotations: spec.template?.metadata?.annotations, ownerReferences }, podSpec),
    );
  }
  return result;
}
