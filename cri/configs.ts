/** What the runtime is told about a sandbox and a container. This does no I/O. */
import type { V1Container } from "@kubernetes/client-node";
import type { ContainerConfig } from "./generated/runtime/v1/ContainerConfig.ts";
import type { DnsConfig } from "./generated/runtime/v1/DnsConfig.ts";
import type { PortMapping } from "./generated/runtime/v1/PortMapping.ts";
import type { Resources } from "./generated/runtime/v1/Resources.ts";
import type { SandboxConfig } from "./generated/runtime/v1/SandboxConfig.ts";
import { ANNOTATION, containerAnnotations, type NamedPod, podLabels } from "./labels.ts";
import { containerSecurity, type ImageUser, type SecurityInputs, sandboxSecurity } from "./security.ts";

export interface SandboxInputs extends SecurityInputs {
  attempt: number;
  hostname: string;
  logDirectory: string;
  dns: DnsConfig;
  cgroupParent: string;
  resources: Resources;
  /** The agent's root directory. */
  root: string;
  /** Where the pod came from, in the kubelet's words. */
  source: "api" | "file" | "http";
}

/** The ports that a pod takes on the node. On the host's network that is every one of them. */
export function hostPorts({ spec }: NamedPod): Required<PortMapping>[] {
  const lasting = [...(spec.initContainers ?? []).filter((it) => it.restartPolicy === "Always"), ...spec.containers];
  return lasting
    .flatMap((container) => container.ports ?? [])
    .map(({ containerPort, hostPort, hostIP = "", protocol = "TCP" }) => ({
      containerPort,
      hostPort: hostPort || (spec.hostNetwork ? containerPort : 0),
      hostIp: hostIP,
      protocol: protocol as "TCP",
    }))
    .filter((port) => port.hostPort > 0);
}

/** A sysctl may be written with slashes, and then its dots are part of a name. */
export function sysctlName(name: string): string {
  return /^[^.]*\//.test(name) ? name.replace(/[./]/g, (sign) => (sign === "." ? "/" : ".")) : name;
}

export function sandboxConfig(pod: NamedPod, inputs: SandboxInputs): SandboxConfig {
  const { name, namespace, uid, labels, annotations } = pod.metadata;
  const sysctls = (pod.spec.securityContext?.sysctls ?? []).map((it) => [sysctlName(it.name), it.value]);
  return {
    metadata: { name, namespace, uid, attempt: inputs.attempt },
    hostname: pod.spec.hostNetwork ? "" : inputs.hostname,
    logDirectory: inputs.logDirectory,
    dnsConfig: inputs.dns,
    portMappings: hostPorts(pod),
    labels: { ...labels, ...podLabels(pod) },
    annotations: { ...annotations, "kubernetes.io/config.source": inputs.source, [ANNOTATION.root]: inputs.root },
    linux: {
      cgroupParent: inputs.cgroupParent,
      securityContext: sandboxSecurity(pod, inputs),
      sysctls: Object.fromEntries(sysctls),
      resources: inputs.resources,
    },
  };
}

export interface ContainerInputs
  extends SecurityInputs,
    Pick<ContainerConfig, "mounts" | "devices" | "cdiDevices" | "annotations"> {
  attempt: number;
  crashes: number;
  image: { ref: string; user: ImageUser };
  environment: Map<string, string>;
  resources: Resources;
  /** The container whose processes an ephemeral container joins. */
  targetId?: string;
}

/** Replaces `$(NAME)` where the variable exists, and `$$` by `$`. */
export function expandVariables(text: string, variables: { get(name: string): string | undefined }): string {
  return text.replace(/\$\$|\$\(([^)]*)\)/g, (match, name) => (match === "$$" ? "$" : (variables.get(name) ?? match)));
}

export const containerLogPath = (name: string, attempt: number): string => `${name}/${attempt}.log`;

export function containerConfig(pod: NamedPod, container: V1Container, inputs: ContainerInputs): ContainerConfig {
  const { name, image, workingDir, stdin, stdinOnce, tty } = container;
  const { attempt, environment, targetId } = inputs;
  const expand = (words: string[] = []): string[] => words.map((word) => expandVariables(word, environment));
  const securityContext = containerSecurity(pod, container, inputs.image.user, inputs);
  if (targetId) securityContext.namespaceOptions = { ...securityContext.namespaceOptions, pid: "TARGET", targetId };
  const sidecar = pod.spec.initContainers?.findIndex((it) => it.name === name) ?? -1;
  const annotations = { ...inputs.annotations, ...containerAnnotations(pod, container, attempt) };
  annotations[ANNOTATION.crashes] = String(inputs.crashes);
  if (sidecar >= 0 && container.restartPolicy === "Always") annotations[ANNOTATION.sidecar] = String(sidecar);
  return {
    workingDir,
    stdin,
    stdinOnce,
    tty,
    metadata: { name, attempt },
    image: { image: inputs.image.ref, userSpecifiedImage: image },
    command: expand(container.command),
    args: expand(container.args),
    envs: [...environment].map(([key, value]) => ({ key, value })),
    mounts: inputs.mounts,
    devices: inputs.devices,
    cdiDevices: inputs.cdiDevices,
    labels: { ...podLabels(pod), "io.kubernetes.container.name": name },
    annotations,
    logPath: containerLogPath(name, attempt),
    linux: { resources: inputs.resources, securityContext },
  };
}
