import { join } from "node:path";
import type { V1AppArmorProfile, V1Container } from "@kubernetes/client-node";
import type { ContainerSecurity } from "./generated/runtime/v1/ContainerSecurity.ts";
import type { NamespaceOption } from "./generated/runtime/v1/NamespaceOption.ts";
import type { SandboxSecurity } from "./generated/runtime/v1/SandboxSecurity.ts";
import type { SecurityProfile } from "./generated/runtime/v1/SecurityProfile.ts";
import type { NamedPod } from "./labels.ts";

const MASKED_PATHS = [
  "/proc/asound",
  "/proc/acpi",
  "/proc/interrupts",
  "/proc/kcore",
  "/proc/keys",
  "/proc/latency_stats",
  "/proc/timer_list",
  "/proc/timer_stats",
  "/proc/sched_debug",
  "/proc/scsi",
  "/sys/firmware",
  "/sys/devices/virtual/powercap",
];
const READ_ONLY_PATHS = ["/proc/bus", "/proc/fs", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"];

export interface SecurityInputs {
  /** Groups that the pod's volumes ask for. */
  extraGroups: number[];
  /** Where `Localhost` seccomp profiles are. */
  seccompRoot: string;
  /** Containers that name no seccomp profile get the runtime's. */
  seccompDefault: boolean;
  /** More files that leak what other pods do. */
  extraMaskedPaths: string[];
}

/** The user that an image runs as, by number or by name. */
export type ImageUser = { uid: number } | { name: string };

const optional = (value: number | undefined): { value: number } | undefined =>
  value === undefined ? undefined : { value };

export function namespaces({ spec }: NamedPod): NamespaceOption {
  const ownPids = spec.shareProcessNamespace ? "POD" : "CONTAINER";
  return {
    network: spec.hostNetwork ? "NODE" : "POD",
    ipc: spec.hostIPC ? "NODE" : "POD",
    pid: spec.hostPID ? "NODE" : ownPids,
  };
}

function groups(
  { spec }: NamedPod,
  extra: number[],
): Pick<SandboxSecurity, "supplementalGroups" | "supplementalGroupsPolicy"> {
  const { fsGroup, supplementalGroups = [], supplementalGroupsPolicy } = spec.securityContext ?? {};
  return {
    supplementalGroups: [fsGroup, ...supplementalGroups, ...extra].filter((group) => typeof group === "number"),
    supplementalGroupsPolicy: supplementalGroupsPolicy === "Strict" ? "Strict" : "Merge",
  };
}

export function sandboxSecurity(pod: NamedPod, { extraGroups }: SecurityInputs): SandboxSecurity {
  const { runAsUser, runAsGroup, seLinuxOptions } = pod.spec.securityContext ?? {};
  const containers = [
    ...(pod.spec.initContainers ?? []),
    ...pod.spec.containers,
    ...(pod.spec.ephemeralContainers ?? []),
  ];
  return {
    ...groups(pod, extraGroups),
    namespaceOptions: namespaces(pod),
    selinuxOptions: seLinuxOptions,
    runAsUser: optional(runAsUser),
    // containerd refuses a group without a user.
    runAsGroup: optional(runAsUser === undefined ? undefined : runAsGroup),
    privileged: containers.some((container) => container.securityContext?.privileged),
    seccomp: { profileType: "RuntimeDefault" },
  };
}

/** A container's AppArmor profile, from its field, the older annotation, or the pod's field. */
export function appArmorOf(pod: NamedPod, container: V1Container): V1AppArmorProfile | undefined {
  const annotated = pod.metadata.annotations?.[`container.apparmor.security.beta.kubernetes.io/${container.name}`];
  if (container.securityContext?.appArmorProfile || !annotated) {
    return container.securityContext?.appArmorProfile ?? pod.spec.securityContext?.appArmorProfile;
  }
  if (annotated.startsWith("localhost/"))
    return { type: "Localhost", localhostProfile: annotated.slice("localhost/".length) };
  return { type: annotated === "unconfined" ? "Unconfined" : "RuntimeDefault" };
}

function profile({ type, localhostProfile = "" }: V1AppArmorProfile, root = ""): SecurityProfile {
  if (type === "Localhost") return { profileType: type, localhostRef: join(root, localhostProfile) };
  return { profileType: type === "Unconfined" ? type : "RuntimeDefault" };
}

/** Throws if the container would run as root against its `runAsNonRoot`. */
export function containerSecurity(
  pod: NamedPod,
  container: V1Container,
  imageUser: ImageUser,
  inputs: SecurityInputs,
): ContainerSecurity {
  const own = container.securityContext ?? {};
  const { runAsUser, runAsGroup, runAsNonRoot, seLinuxOptions, seccompProfile } = {
    ...pod.spec.securityContext,
    ...own,
  };
  const user: ImageUser = runAsUser === undefined ? imageUser : { uid: runAsUser };
  const { name, namespace, uid } = pod.metadata;
  const where = `(pod: "${name}_${namespace}(${uid})", container: ${container.name})`;
  if (runAsNonRoot && "name" in user) {
    throw new Error(
      `container has runAsNonRoot and image has non-numeric user (${user.name}), cannot verify user is non-root ${where}; set runAsUser`,
    );
  }
  if (runAsNonRoot && "uid" in user && user.uid === 0)
    throw new Error(
      runAsUser === undefined
        ? `container has runAsNonRoot and image will run as root ${where}`
        : `container's runAsUser breaks non-root policy ${where}: it has runAsNonRoot`,
    );

  const appArmor = appArmorOf(pod, container);
  return {
    ...groups(pod, inputs.extraGroups),
    runAsUser: "uid" in user ? { value: user.uid } : undefined,
    runAsUsername: "name" in user ? user.name : undefined,
    runAsGroup: optional(runAsGroup),
    namespaceOptions: namespaces(pod),
    capabilities: { addCapabilities: own.capabilities?.add, dropCapabilities: own.capabilities?.drop },
    privileged: own.privileged,
    readonlyRootfs: own.readOnlyRootFilesystem,
    noNewPrivs: own.allowPrivilegeEscalation === false,
    selinuxOptions: seLinuxOptions,
    seccomp: profile(
      seccompProfile ?? { type: inputs.seccompDefault ? "RuntimeDefault" : "Unconfined" },
      inputs.seccompRoot,
    ),
    apparmor: appArmor && profile(appArmor),
    maskedPaths: [...MASKED_PATHS, ...inputs.extraMaskedPaths],
    readonlyPaths: READ_ONLY_PATHS,
  };
}
