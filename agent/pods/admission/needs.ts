/** What a pod asks for and cannot have. */
import { existsSync, readFileSync } from "node:fs";
import { sysctlName } from "../../../cri/configs.ts";
import { appArmorOf } from "../../../cri/security.ts";
import { ifExists } from "../../../lib/errors.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../lib/problem.ts";
import { hostnameOf } from "../containers/network.ts";
import type { RuntimeInfo } from "../runtime/runtime.ts";
import { resourceContradictions } from "./pod-level-resources.ts";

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

const SAFE_SYSCTLS =
  /^(kernel\.shm_rmid_forced|net\.ipv4\.(ip_local_port_range|ip_local_reserved_ports|ip_unprivileged_port_start|ping_group_range|tcp_(syncookies|fin_timeout|keepalive_(time|intvl|probes)|[rw]mem)))$/;
/** Only these are kept apart by a namespace. Any other would change the node. */
const IPC_SYSCTLS = /^(kernel\.(shm|msg|sem$)|fs\.mqueue\.)/;

function sysctlRefusal(pod: Pod, raw: string, allowed: string[]): string | undefined {
  const name = sysctlName(raw);
  const listed = allowed
    .map(sysctlName)
    .some((it) => (it.endsWith("*") ? name.startsWith(it.slice(0, -1)) : it === name));
  if (!name.startsWith("net.") && !IPC_SYSCTLS.test(name)) return "belongs to the whole node";
  if (!SAFE_SYSCTLS.test(name) && !listed) return "not allowlisted: it is unsafe, and not in --allowed-unsafe-sysctls";
  return (name.startsWith("net.") ? pod.spec.hostNetwork : pod.spec.hostIPC)
    ? "would change the node, whose namespace the pod shares"
    : undefined;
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

/** The first thing that the pod asks for and that volumelet, the kernel or the runtime cannot give. */
export function unmetNeed(pod: Pod, abilities: Abilities, handler?: string): Refusal | undefined {
  const { spec } = pod;
  const { runtime } = abilities;
  const refusals: Refusal[] = [];
  const refuse = (asked: unknown, field: string, why: string, reason = "UnsupportedField"): void => {
    if (asked) refusals.push({ reason, field, message: `${field} ${why}` });
  };
  const never = "is not supported by volumelet";
  const notHere = `is not supported by the runtime, ${runtime?.name} ${runtime?.version}`;

  refuse(spec.os && spec.os.name !== "linux", "spec.os.name", "is not linux", "PodOSNotSupported");
  refuse(spec.hostUsers === false, "spec.hostUsers", `asks for a user namespace, which ${never}`);
  // The API server has checked its own pods.
  if (!pod.metadata.resourceVersion)
    for (const { field, why } of resourceContradictions(pod)) refuse(true, field, why, "InvalidField");
  refuse(spec.resourceClaims?.length, "spec.resourceClaims", never);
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
    notHere,
    "SupplementalGroupsPolicyNotSupported",
  );
  for (const [index, { name }] of (spec.securityContext?.sysctls ?? []).entries()) {
    const why = sysctlRefusal(pod, name, abilities.allowedUnsafeSysctls);
    refuse(why, `spec.securityContext.sysctls[${index}]`, `is a forbidden sysctl: "${name}" ${why}`, "SysctlForbidden");
  }
  for (const [index, volume] of (spec.volumes ?? []).entries())
    refuse(volume.image && runtime?.imageVolumes === false, `spec.volumes[${index}].image`, notHere);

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
      refuse(container.restartPolicyRules?.length, `${at}.restartPolicyRules`, never);
      refuse(
        container.restartPolicy && (list !== "initContainers" || container.restartPolicy !== "Always"),
        `${at}.restartPolicy`,
        "is supported only as Always, on an init container",
      );
      refuse(
        container.securityContext?.procMount === "Unmasked",
        `${at}.securityContext.procMount`,
        `needs a user namespace, which ${never}`,
      );
      refuse(
        container.env?.some((it) => it.valueFrom?.fileKeyRef),
        `${at}.env`,
        `has a fileKeyRef, which ${never}`,
      );
      for (const [mount, { recursiveReadOnly }] of (container.volumeMounts ?? []).entries()) {
        // Before the handler is known, any handler's ability counts.
        const able = !runtime || runtime.recursiveReadOnly.some((it) => it === (handler ?? it));
        refuse(recursiveReadOnly === "Enabled" && !able, `${at}.volumeMounts[${mount}].recursiveReadOnly`, notHere);
      }
    }
  }
  return refusals[0];
}
