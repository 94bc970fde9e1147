import { dirname, join } from "node:path";
import type { V1Container } from "@kubernetes/client-node";
import { containerConfig, containerLogPath } from "../../../../cri/configs.ts";
import type { ContainerConfig } from "../../../../cri/generated/runtime/v1/ContainerConfig.ts";
import type { Mount } from "../../../../cri/generated/runtime/v1/Mount.ts";
import type { SandboxConfig } from "../../../../cri/generated/runtime/v1/SandboxConfig.ts";
import type { PodState, SandboxState } from "../../../../cri/state.ts";
import { messageOf, reasonOf, VolumeError } from "../../../../lib/errors.ts";
import { type Pod, requireObject } from "../../../../lib/kubernetes/objects.ts";
import { PENDING } from "../../../sources/objects.ts";
import type { ActualMount } from "../../../volumes/actual-state.ts";
import { unmetNeed } from "../../admission/needs.ts";
import { cgroupDriverOf, type DeviceGrant, type Engine, type PodContext } from "../../context.ts";
import { type Image, pullConfigs } from "../../images/images.ts";
import { logLinkOf } from "../../lifecycle/directory.ts";
import { nodeFiles, volumeMounts } from "../../mounts/container-files.ts";
import { blockDevices, type ContainerMount, prepareMounts, subPathOf, usesSubPath } from "../../mounts/mounts.ts";
import { latestRun, type Start } from "../actions.ts";
import { environmentOf } from "../environment.ts";
import { containerResources, podResources } from "../resources.ts";
import { tellOverriddenVariables } from "./events.ts";
import { sandboxConfigOf, securityInputsOf, tellOfDns } from "./sandbox.ts";

/** Gives a step's failure one of the kubelet's reasons. */
async function failingAs<T>(reason: string, step: () => Promise<T> | T): Promise<T> {
  try {
    return await step();
  } catch (error) {
    throw reasonOf(error, "") === PENDING ? error : new VolumeError(reason, messageOf(error));
  }
}

const asConfigError = <T>(step: () => Promise<T> | T): Promise<T> => failingAs("CreateContainerConfigError", step);

export interface Occasion {
  pod: Pod;
  /** Older pods go first. */
  rank: number;
  signal: AbortSignal;
}

/** All that is gathered for a container before it takes its turn to start. */
interface Gathered {
  start: Start;
  state: PodState;
  sandboxId: string;
  sandboxConfig: SandboxConfig;
  handler: string;
  image: Image;
  imageMounts: Mount[];
  addresses: string[];
  grant: DeviceGrant;
  environment: Map<string, string>;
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
  readonly #rank: number;

  constructor(context: PodContext, engine: Engine, { pod, rank, signal }: Occasion) {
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

  /** Gives the id of the new sandbox. */
  sandbox(attempt: number): Promise<string> {
    const { runtime, starts } = this.#engine;
    return failingAs("FailedCreatePodSandBox", async () => {
      const name = this.#pod.spec.runtimeClassName;
      if (name) requireObject(this.#context.objects, "RuntimeClass", name);
      this.#requireAbilities();
      const request = {
        runtimeHandler: this.#handler(),
        config: sandboxConfigOf(this.#pod, this.#context, this.#engine, attempt),
      };
      tellOfDns(this.#pod, this.#context);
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
  async container(start: Start, state: PodState, sandbox: SandboxState): Promise<Started | undefined> {
    const gathered = await this.#gather(start, state, sandbox);
    const create = (): Promise<Started | undefined> => this.#create(gathered);
    const { holds } = this.#context;
    return this.#engine.starts.run(
      () => (usesSubPath(start.container) ? holds.holdingStill(this.#pod.metadata.uid, create) : create()),
      this.#signal,
      this.#rank,
    );
  }

  async #gather(start: Start, state: PodState, sandbox: SandboxState): Promise<Gathered> {
    const { machine, objects, events, services } = this.#context;
    const { devices } = this.#engine;
    const { container } = start;
    const pod = this.#pod;
    await asConfigError(() => this.#requireAbilities(container));
    const handler = this.#handler();
    const sandboxConfig = await asConfigError(() =>
      sandboxConfigOf(this.#pod, this.#context, this.#engine, sandbox.attempt),
    );
    const image = await this.#image(container.image ?? "", container.imagePullPolicy, sandboxConfig, container.name);
    const addresses = (pod.spec.hostNetwork ?? sandbox.hostNetwork) ? machine.addresses : sandbox.addresses;
    const own = await asConfigError(() =>
      environmentOf(pod, container, { objects, node: machine, podAddresses: addresses, services: services(pod) }),
    );
    const grant = await failingAs("UnexpectedAdmissionError", () => devices.grant(pod, container.name, this.#signal));
    tellOverriddenVariables(events(pod, container.name), own, grant.environment);
    const environment = new Map([...grant.environment, ...own]);
    const imageMounts = await this.#imageMounts(container, sandboxConfig, environment);
    return {
      start,
      state,
      sandboxId: sandbox.id,
      sandboxConfig,
      handler,
      image,
      imageMounts,
      addresses,
      grant,
      environment,
    };
  }

  async #create(gathered: Gathered): Promise<Started | undefined> {
    const { config, host, volumes, volumeView, monitor, events } = this.#context;
    const { runtime } = this.#engine;
    const { start, sandboxId, sandboxConfig, environment } = gathered;
    const { container, attempt } = start;
    const pod = this.#pod;
    const { uid } = pod.metadata;
    await asConfigError(() => monitor.verify(uid, container));
    if (!volumeView.isReady(uid)) return undefined;
    const mounted = volumes.mountedVolumes(uid);
    const mounts = await asConfigError(() => prepareMounts(host, container, { pod, volumes: mounted, environment }));
    const request = await asConfigError(() => this.#containerConfig(gathered, mounts, mounted));
    const log = join(sandboxConfig.logDirectory ?? "", containerLogPath(container.name, attempt));
    const { containerId } = await failingAs("CreateContainerError", async () => {
      await host.makeDirectory(dirname(log), 0o755, 0o755);
      return runtime.client.call("CreateContainer", { podSandboxId: sandboxId, config: request, sandboxConfig });
    });
    const tell = events(pod, container.name);
    tell("Normal", "Created", `Created container: ${container.name}`);
    await failingAs("RunContainerError", () => runtime.startContainer(containerId));
    tell("Normal", "Started", `Started container ${container.name}`);
    const link = logLinkOf(config.podLogsDir, pod.metadata, { name: container.name, id: containerId });
    await host.link(link, log).catch(() => {});
    return { sandboxId, containerId, mounts };
  }

  async #containerConfig(
    { start, state, handler, image, imageMounts, addresses, grant, environment }: Gathered,
    mounts: ContainerMount[],
    mounted: Map<string, ActualMount>,
  ): Promise<ContainerConfig> {
    const { config, host, machine } = this.#context;
    const { runtime, cgroups } = this.#engine;
    const { container, attempt, crashes } = start;
    const pod = this.#pod;
    const files = await nodeFiles(host, pod, container, { addresses, clusterDomain: config.clusterDomain });
    const recursiveReadOnly = !!runtime.info?.recursiveReadOnly.includes(handler);
    const target =
      "targetContainerName" in container ? latestRun(state, String(container.targetContainerName)) : undefined;
    return containerConfig(pod, container, {
      ...securityInputsOf(pod, this.#context),
      attempt,
      crashes,
      image,
      environment,
      targetId: target?.id,
      mounts: [...grant.mounts, ...volumeMounts(mounts, { recursiveReadOnly }), ...imageMounts, ...files],
      devices: [...grant.devices, ...blockDevices(container, mounted)],
      cdiDevices: grant.cdiDevices,
      annotations: grant.annotations,
      resources: containerResources(pod, container, { machine, cpuCfsQuota: config.cpuCfsQuota, ...cgroups }),
    });
  }
}
