import type { Rules } from "../validation/rules.ts";
import { validatePodSpec } from "../validation/validate-pod.ts";
import { validateClaimSpec } from "../validation/validate-volumes.ts";
import { MAX_REPLICAS, type Workload } from "./workload.ts";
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
