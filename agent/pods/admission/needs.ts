/** What a pod asks for and cannot have. */
import { existsSync, readFileSync } from "node:fs";
import { appArmorOf } from "../../../cri/security.ts";
import { ifExists } from "../../../lib/errors.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../lib/problem.ts";
import { hostnameOf } from "../containers/network.ts";
import type { RuntimeInfo } from "../runtime/runtime.ts";
import { resourceContradictions } from "./pod-level-resources.ts";
import { sysctlRefusal } from "./sysctls.ts";

export interface Refusal {
  /** The kubelet's, where it has one. */
  reason: string;
  message: string;
  field?: string;
}

export interface Abilities {
  appArmor: boolean;
  seLinux: boolean;
  allowedUnsafeSysctls: string[];
  clusterDomain: string;
  /** Unset if it cannot be seen. What depends on it is then taken for granted. */
  runtime?: Pick<RuntimeInfo, "name" | "version" | "recursiveReadOnly" | "strictGroups" | "imageVolumes">;
}

export function securityModules(): Pick<Abilities, "appArmor" | "seLinux"> {
  const appArmor =
    ifExists(() => readFileSync("/sys/module/apparmor/parameters/enabled", "utf8"))?.startsWith("Y") ?? false;
  return {
    appArmor: appArmor && existsSync("/sys/kernel/security/apparmor"),
    seLinux: existsSync("/sys/fs/selinux/enforce"),
  };
}

/** What the pod asks for in vain, and runs without, as it does under the kubelet. */
export function idleFields({ spec }: Pod, { seLinux }: Abilities): Problem[] {
  const notes: Problem[] = [];
  const note = (field: string, why: string): void => {
    notes.push({ reason: "FieldHasNoEffect", field, message: `${field} has no effect: ${why}` });
  };
  const noteSeLinux = (at: string, options: object | undefined): void => {
    if (!seLinux && Object.values(options ?? {}).some(Boolean))
      note(`${at}.securityContext.seLinuxOptions`, "this node does not have SELinux");
  };
  noteSeLinux("spec", spec.securityContext?.seLinuxOptions);
  if (spec.hostnameOverride) note("spec.hostnameOverride", "set spec.hostname instead");
  for (const list of ["initContainers", "containers", "ephemeralContainers"] as const) {
    for (const [index, { securityContext, lifecycle }] of (spec[list] ?? []).entries()) {
      const at = `spec.${list}[${index}]`;
      noteSeLinux(at, securityContext?.seLinuxOptions);
      if (lifecycle?.stopSignal) note(`${at}.lifecycle.stopSignal`, "the image's stop signal is sent");
    }
  }
  return notes;
}

/** Records a refusal if `asked` is truthy. */
type Refuse = (asked: unknown, field: string, why: string, reason?: string) => void;

const NEVER = "is not supported by volumelet";
const notBy = (runtime: Abilities["runtime"]): string =>
  `is not supported by the runtime, ${runtime?.name} ${runtime?.version}`;

function checkPod(pod: Pod, abilities: Abilities, refuse: Refuse): void {
  const { spec } = pod;
  const { runtime } = abilities;
  refuse(spec.os && spec.os.name !== "linux", "spec.os.name", "is not linux", "PodOSNotSupported");
  refuse(spec.hostUsers === false, "spec.hostUsers", `asks for a user namespace, which ${NEVER}`);
  // The API server has checked its own pods.
  if (!pod.metadata.resourceVersion)
    for (const { field, why } of resourceContradictions(pod)) refuse(true, field, why, "InvalidField");
  refuse(spec.resourceClaims?.length, "spec.resourceClaims", NEVER);
  refuse(
    spec.schedulingGates?.length,
    "spec.schedulingGates",
    "holds the pod back until it is removed",
    "SchedulingGated",
  );
  refuse(
    !spec.hostNetwork && hostnameOf(pod, abilities.clusterDomain).length > 64,
    "spec.setHostnameAsFQDN",
    "gives a host name of more than 64 characters",
  );
  refuse(
    runtime?.strictGroups === false && spec.securityContext?.supplementalGroupsPolicy === "Strict",
    "spec.securityContext.supplementalGroupsPolicy",
    notBy(runtime),
    "SupplementalGroupsPolicyNotSupported",
  );
  for (const [index, { name }] of (spec.securityContext?.sysctls ?? []).entries()) {
    const why = sysctlRefusal(pod, name, abilities.allowedUnsafeSysctls);
    refuse(why, `spec.securityContext.sysctls[${index}]`, `is a forbidden sysctl: "${name}" ${why}`, "SysctlForbidden");
  }
  for (const [index, volume] of (spec.volumes ?? []).entries())
    refuse(volume.image && runtime?.imageVolumes === false, `spec.volumes[${index}].image`, notBy(runtime));
}

function checkContainers(pod: Pod, abilities: Abilities, handler: string | undefined, refuse: Refuse): void {
  const { spec } = pod;
  const { runtime } = abilities;
  for (const list of ["initContainers", "containers", "ephemeralContainers"] as const) {
    for (const [index, container] of (spec[list] ?? []).entries()) {
      const at = `spec.${list}[${index}]`;
      const confined = (appArmorOf(pod, container)?.type ?? "Unconfined") !== "Unconfined";
      refuse(
        confined && !abilities.appArmor,
        `${at}.securityContext.appArmorProfile`,
        "needs AppArmor. Cannot enforce AppArmor: AppArmor is not enabled on the host",
        "AppArmor",
      );
      refuse(container.restartPolicyRules?.length, `${at}.restartPolicyRules`, NEVER);
      refuse(
        container.restartPolicy && (list !== "initContainers" || container.restartPolicy !== "Always"),
        `${at}.restartPolicy`,
        "is supported only as Always, on an init container",
      );
      refuse(
        container.securityContext?.procMount === "Unmasked",
        `${at}.securityContext.procMount`,
        `needs a user namespace, which ${NEVER}`,
      );
      refuse(
        container.env?.some((it) => it.valueFrom?.fileKeyRef),
        `${at}.env`,
        `has a fileKeyRef, which ${NEVER}`,
      );
      for (const [mount, { recursiveReadOnly }] of (container.volumeMounts ?? []).entries()) {
        // Before the handler is known, any handler's ability counts.
        const able = !runtime || runtime.recursiveReadOnly.some((it) => it === (handler ?? it));
        refuse(
          recursiveReadOnly === "Enabled" && !able,
          `${at}.volumeMounts[${mount}].recursiveReadOnly`,
          notBy(runtime),
        );
      }
    }
  }
}

/** The first thing that the pod asks for and that volumelet, the kernel or the runtime cannot give. */
export function unmetNeed(pod: Pod, abilities: Abilities, handler?: string): Refusal | undefined {
  const refusals: Refusal[] = [];
  const refuse: Refuse = (asked, field, why, reason = "UnsupportedField") => {
    if (asked) refusals.push({ reason, field, message: `${field} ${why}` });
  };
  checkPod(pod, abilities, refuse);
  checkContainers(pod, abilities, handler, refuse);
  return refusals[0];
}
