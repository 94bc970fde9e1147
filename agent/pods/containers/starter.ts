import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import type { V1Container } from "@kubernetes/client-node";
import { containerConfig, containerLogPath, sandboxConfig } from "../../../cri/configs.ts";
import type { Mount } from "../../../cri/generated/runtime/v1/Mount.ts";
import type { SandboxConfig } from "../../../cri/generated/runtime/v1/SandboxConfig.ts";
import type { SecurityInputs } from "../../../cri/security.ts";
import type { PodState, SandboxState } from "../../../cri/state.ts";
import { messageOf, reasonOf, VolumeError } from "../../../lib/errors.ts";
import { allContainers, type Objects, type Pod, requireObject } from "../../../lib/kubernetes/objects.ts";
import { namesIn } from "../../../lib/records.ts";
import { PENDING } from "../../sources/objects.ts";
import { unmetNeed } from "../admission/needs.ts";
import { cgroupDriverOf, type Engine, type PodContext } from "../context.ts";
import { type Image, pullConfigs } from "../images/images.ts";
import { logDirectoryOf, logLinkOf } from "../lifecycle/directory.ts";
import { nodeFiles, volumeMounts } from "../mounts/container-files.ts";
import { blockDevices, type ContainerMount, prepareMounts, subPathOf, usesSubPath } from "../mounts/mounts.ts";
import { latestRun, type Start } from "./actions.ts";
import { environmentOf } from "./environment.ts";
import { dnsOf, dnsOmissions, hostnameOf, wantsClusterDns } from "./network.ts";
import { containerResources, podResources } from "./resources.ts";
import { podLabel } from "./start-events.ts";

const CPUS = "/sys/devices/system/cpu";
const NO_CLUSTER_DNS =
  'kubelet does not have ClusterDNS IP configured and cannot create Pod using "ClusterFirst" policy. Falling back to "Default" policy.';

/** Gives a step's failure one of the kubelet's reasons. */
async function failingAs<T>(reason: string, step: () => Promise<T> | T): Promise<T> {
  try {
    return await step();
  } catch (error) {
    throw reasonOf(error, "") === PENDING ? error : new VolumeError(reason, messageOf(error));
  }
}

export function addressesOf(
  pod: Pod | undefined,
  { sandboxes: [sandbox] }: PodState,
  nodeAddresses: string[],
): string[] {
  return (pod?.spec.hostNetwork ?? sandbox?.hostNetwork) ? nodeAddresses : (sandbox?.addresses ?? []);
}

export interface Started {
  sandboxId: string;
  containerId: string;
  mounts: ContainerMount[];
}

/** Starts the sandbox and the containers of one pod, at one moment in its life. */
export class Starter {
  readonly #context: PodContext;
  readonly #engine: Engine;
  readonly #pod: Pod;
  readonly #signal: AbortSignal;
  /** Older pods go first. */
  readonly #rank: number;

  constructor(
    context: PodContext,
    engine: Engine,
    { pod, rank, signal }: { pod: Pod; rank: number; signal: AbortSignal },
  ) {
    this.#context = context;
    this.#engine = engine;
    this.#pod = pod;
    this.#rank = rank;
    this.#signal = signal;
  }

  /** The runtime's handler for the pod. Only a new sandbox needs the class: containers restart when it has gone. */
  #handler(): string {
    const name = this.#pod.spec.runtimeClassName;
    return name ? (this.#context.objects.get("RuntimeClass", name)?.handler ?? "") : "";
  }

  /** Throws unless all that the pod asks for can be given. What an ephemeral container lacks holds up no other. */
  #requireAbilities(container?: V1Container): void {
    const { spec } = this.#pod;
    const ephemeralContainers = spec.ephemeralContainers?.filter(({ name }) => name === container?.name);
    const pod = { ...this.#pod, spec: { ...spec, ephemeralContainers } };
    const refusal = unmetNeed(pod, this.#engine.abilities(), this.#handler());
    if (refusal) throw new VolumeError(refusal.reason, refusal.message);
  }

  #security(): SecurityInputs {
    const { config, host, volumes } = this.#context;
    const throttles = (existsSync(`${CPUS}/cpu0/thermal_throttle`) ? namesIn(CPUS) : []).map((name) =>
      join(CPUS, name, "thermal_throttle"),
    );
    return {
      extraGroups: volumes.extraGroups(this.#pod),
      seccompRoot: join(host.layout.root, "seccomp"),
      seccompDefault: config.seccompDefault,
      extraMaskedPaths: throttles.filter((path) => existsSync(path)),
    };
  }

  #sandboxConfig(attempt: number): SandboxConfig {
    const { config, host, mode } = this.#context;
    const pod = this.#pod;
    return sandboxConfig(pod, {
      ...this.#security(),
      attempt,
      hostname: hostnameOf(pod, config.clusterDomain),
      logDirectory: logDirectoryOf(config.podLogsDir, pod.metadata),
      dns: dnsOf(pod, config),
      cgroupParent: this.#engine.cgroups.parentOf(pod, cgroupDriverOf(this.#context)),
      resources: podResources(pod, config),
      root: host.layout.root,
      source: mode === "cluster" && pod.metadata.resourceVersion ? "api" : "file",
    });
  }

  #tellOfDns(): void {
    const { config, events, mode } = this.#context;
    const tell = events(this.#pod);
    // On a machine of its own, the node's resolver is the usual one.
    if (mode === "cluster" && wantsClusterDns(this.#pod) && config.clusterDns.length === 0)
      tell("Warning", "MissingClusterDNS", `pod: "${podLabel(this.#pod)}". ${NO_CLUSTER_DNS}`);
    for (const message of dnsOmissions(this.#pod, config)) tell("Warning", "DNSConfigForming", message);
  }

  /** Gives the id of the new sandbox. */
  sandbox(attempt: number): Promise<string> {
    const { runtime, starts } = this.#engine;
    return failingAs("FailedCreatePodSandBox", async () => {
      const name = this.#pod.spec.runtimeClassName;
      if (name) requireObject(this.#context.objects, "RuntimeClass", name);
      this.#requireAbilities();
      const request = { runtimeHandler: this.#handler(), config: this.#sandboxConfig(attempt) };
      this.#tellOfDns();
      await this.#context.host.makeDirectory(request.config.logDirectory ?? "", 0o755, 0o755);
      // Once sent, the call is not cancelled: a sandbox that is half made may keep its address.
      const made = await starts.run(() => runtime.client.call("RunPodSandbox", request), this.#signal, this.#rank);
      return made.podSandboxId;
    });
  }

  /** Sets the limits of the pod as a whole. A pod that has none loses only its weight by a failure, and goes on. */
  async limitPod(): Promise<void> {
    const { config, events } = this.#context;
    try {
      await this.#engine.cgroups.limit(this.#pod, cgroupDriverOf(this.#context));
    } catch (error) {
      const reason = "FailedToCreatePodContainer";
      const message = `unable to ensure pod container exists: ${messageOf(error)}`;
      const { cpuQuota, memoryLimitInBytes } = podResources(this.#pod, config);
      if (cpuQuota > 0 || memoryLimitInBytes > 0) throw new VolumeError(reason, message);
      events(this.#pod)("Warning", reason, message);
    }
  }

  #image(image: string, policy: string | undefined, sandbox: SandboxConfig, container: string): Promise<Image> {
    const { objects, events } = this.#context;
    const tell = events(this.#pod, container);
    const onMissing = (name: string): void =>
      tell(
        "Warning",
        "FailedToRetrieveImagePullSecret",
        `Unable to retrieve some image pull secrets (${name}); attempting to pull the image may not succeed.`,
      );
    const configs = (): string[] => pullConfigs(this.#pod, objects, onMissing);
    return this.#engine.images.ensure(
      { image, policy, configs, sandbox, handler: this.#handler(), tell },
      this.#signal,
    );
  }

  async #imageMounts(
    container: V1Container,
    sandbox: SandboxConfig,
    environment: Map<string, string>,
  ): Promise<Mount[]> {
    const mounts: Mount[] = [];
    for (const mount of container.volumeMounts ?? []) {
      const source = this.#pod.spec.volumes?.find(({ name }) => name === mount.name)?.image;
      if (!source) continue;
      const { ref } = await this.#image(source.reference ?? "", source.pullPolicy, sandbox, container.name);
      const image = { image: ref, userSpecifiedImage: source.reference };
      mounts.push({
        containerPath: mount.mountPath,
        image,
        imageSubPath: subPathOf(mount, environment),
        readonly: true,
      });
    }
    return mounts;
  }

  /** Creates and starts a container. Gives `undefined` if a volume was found to need mounting again. */
  async container(
    { container, attempt, crashes }: Start,
    state: PodState,
    sandbox: SandboxState,
  ): Promise<Started | undefined> {
    const { config, host, machine, objects, volumes, volumeView, holds, monitor, events, services } = this.#context;
    const { runtime, cgroups, starts, devices } = this.#engine;
    const pod = this.#pod;
    const { uid } = pod.metadata;
    const tell = events(pod, container.name);
    const asConfigError = <T>(step: () => Promise<T> | T): Promise<T> => failingAs("CreateContainerConfigError", step);

    await asConfigError(() => this.#requireAbilities(container));
    const handler = this.#handler();
    const sandboxed = await asConfigError(() => this.#sandboxConfig(sandbox.attempt));
    const image = await this.#image(container.image ?? "", container.imagePullPolicy, sandboxed, container.name);
    const addresses = addressesOf(pod, state, machine.addresses);
    const own = await asConfigError(() =>
      environmentOf(pod, container, { objects, node: machine, podAddresses: addresses, services: services(pod) }),
    );
    const grant = await failingAs("UnexpectedAdmissionError", () => devices.grant(pod, container.name, this.#signal));
    for (const [name, value] of grant.environment) {
      if ((own.get(name) ?? value) !== value)
        tell(
          "Warning",
          "DeviceVariableOverridden",
          `the pod's variable ${name} overrides the one from a device plugin`,
        );
    }
    const environment = new Map([...grant.environment, ...own]);
    const imageMounts = await this.#imageMounts(container, sandboxed, environment);

    const create = async (): Promise<Started | undefined> => {
      await asConfigError(() => monitor.verify(uid, container));
      if (!volumeView.isReady(uid)) return undefined;
      const mounted = volumes.mountedVolumes(uid);
      const prepared = await asConfigError(() =>
        prepareMounts(host, container, { pod, volumes: mounted, environment }),
      );
      const request = await asConfigError(async () => {
        const files = await nodeFiles(host, pod, container, { addresses, clusterDomain: config.clusterDomain });
        const recursiveReadOnly = !!runtime.info?.recursiveReadOnly.includes(handler);
        const target =
          "targetContainerName" in container ? latestRun(state, String(container.targetContainerName)) : undefined;
        return containerConfig(pod, container, {
          ...{ ...this.#security(), attempt, crashes, image, environment, targetId: target?.id },
          mounts: [...grant.mounts, ...volumeMounts(prepared, { recursiveReadOnly }), ...imageMounts, ...files],
          devices: [...grant.devices, ...blockDevices(container, mounted)],
          cdiDevices: grant.cdiDevices,
          annotations: grant.annotations,
          resources: containerResources(pod, container, { machine, cpuCfsQuota: config.cpuCfsQuota, ...cgroups }),
        });
      });
      const log = join(sandboxed.logDirectory ?? "", containerLogPath(container.name, attempt));
      const { containerId } = await failingAs("CreateContainerError", async () => {
        await host.makeDirectory(dirname(log), 0o755, 0o755);
        return runtime.client.call("CreateContainer", {
          podSandboxId: sandbox.id,
          config: request,
          sandboxConfig: sandboxed,
        });
      });
      tell("Normal", "Created", `Created container: ${container.name}`);
      await failingAs("RunContainerError", () => runtime.startContainer(containerId));
      tell("Normal", "Started", `Started container ${container.name}`);
      await host
        .link(logLinkOf(config.podLogsDir, pod.metadata, { name: container.name, id: containerId }), log)
        .catch(() => {});
      return { sandboxId: sandbox.id, containerId, mounts: prepared };
    };
    return starts.run(
      () => (usesSubPath(container) ? holds.holdingStill(uid, create) : create()),
      this.#signal,
      this.#rank,
    );
  }
}

/** Reads every object that starting the pod may need, so that a change to one of them is noticed. */
export function touchObjects(pod: Pod, objects: Objects): void {
  const { namespace } = pod.metadata;
  const sources = allContainers(pod).flatMap(({ env = [], envFrom = [] }) => [
    ...env.map(({ valueFrom }) => [valueFrom?.configMapKeyRef, valueFrom?.secretKeyRef]),
    ...envFrom.map(({ configMapRef, secretRef }) => [configMapRef, secretRef]),
  ]);
  const touch = (...ref: Parameters<Objects["get"]>): void => {
    try {
      if (ref[1]) objects.get(...ref);
    } catch {
      // It is reported when it is needed.
    }
  };
  for (const [configMap, secret] of sources) {
    touch("ConfigMap", configMap?.name ?? "", namespace);
    touch("Secret", secret?.name ?? "", namespace);
  }
  for (const { name = "" } of pod.spec.imagePullSecrets ?? []) touch("Secret", name, namespace);
  touch("RuntimeClass", pod.spec.runtimeClassName ?? "");
}
