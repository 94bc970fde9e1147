/** A pod's status as Kubernetes shows it. This does no I/O. */
import type {
  V1Container,
  V1ContainerState,
  V1ContainerStatus,
  V1PodCondition,
  V1PodStatus,
} from "@kubernetes/client-node";
import { ANNOTATION } from "../../../cri/labels.ts";
import { type ContainerState, isRun, type PodState } from "../../../cri/state.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import { isSidecar } from "../../../lib/kubernetes/resources.ts";
import type { Health } from "../containers/actions.ts";
import { qosClass } from "../containers/resources.ts";
import type { Ending } from "../lifecycle/records.ts";

/** Why a container is not being started now. */
export interface Waiting {
  reason: string;
  message: string;
}

export interface StatusInputs {
  state: PodState;
  health(container: ContainerState): Health;
  waiting(container: string): Waiting | undefined;
  /** What an exited container wrote to its termination log. */
  message(container: ContainerState): string | undefined;
  ending?: Ending;
  startTime: number;
  nodeAddresses: string[];
  runtimeName: string;
  recursiveReadOnly: boolean;
  now: number;
}

/** The API's times are strings of whole seconds, although its TypeScript types call them dates. */
export const apiTime = (ms: number): Date => new Date(ms).toISOString().replace(/\.\d+Z$/, "Z") as unknown as Date;

function terminated(run: ContainerState, { runtimeName, message }: StatusInputs): V1ContainerState {
  const text = [run.message, message(run)].filter(Boolean).join(": ");
  return {
    terminated: {
      containerID: `${runtimeName}://${run.id}`,
      exitCode: run.exitCode,
      reason: run.reason || (run.exitCode === 0 ? "Completed" : "Error"),
      ...(text && { message: text }),
      startedAt: apiTime(run.startedAt),
      finishedAt: apiTime(run.finishedAt),
    },
  };
}

function containerStatus(pod: Pod, container: V1Container, inputs: StatusInputs): V1ContainerStatus {
  const { name, image = "" } = container;
  const [run, previous] = inputs.state.containers.filter((it) => it.name === name && isRun(it));
  const waiting = inputs.ending ? undefined : inputs.waiting(name);
  const volumeMounts = container.volumeMounts?.map(({ name, mountPath, readOnly, recursiveReadOnly = "Disabled" }) => ({
    name,
    mountPath,
    ...(readOnly && {
      readOnly,
      recursiveReadOnly: recursiveReadOnly !== "Disabled" && inputs.recursiveReadOnly ? "Enabled" : "Disabled",
    }),
  }));
  const status: V1ContainerStatus = {
    name,
    image,
    imageID: "",
    ready: false,
    started: false,
    restartCount: 0,
    lastState: {},
    ...(volumeMounts && { volumeMounts }),
  };
  if (!run)
    return {
      ...status,
      state: {
        waiting: waiting ?? { reason: pod.spec.initContainers?.length ? "PodInitializing" : "ContainerCreating" },
      },
    };

  Object.assign(status, {
    containerID: `${inputs.runtimeName}://${run.id}`,
    image: run.image || image,
    imageID: run.imageRef,
    restartCount: Number(run.annotations[ANNOTATION.restartCount] ?? run.attempt),
    resources: container.resources ?? {},
    ...(container.resources?.requests && { allocatedResources: container.resources.requests }),
    lastState: previous?.state === "exited" ? terminated(previous, inputs) : {},
  });
  const completes = pod.spec.initContainers?.includes(container) && !isSidecar(container);
  if (run.state === "running") {
    const { started, ready } = inputs.health(run);
    const ephemeral = pod.spec.ephemeralContainers?.some((it) => it.name === name);
    return {
      ...status,
      started: ephemeral ? undefined : started,
      ready: ready && !completes,
      state: { running: { startedAt: apiTime(run.startedAt) } },
    };
  }
  if (run.state !== "exited") return { ...status, state: { waiting: { reason: "ContainerStatusUnknown" } } };
  if (waiting) return { ...status, state: { waiting }, lastState: terminated(run, inputs) };
  return { ...status, ready: !!completes && run.exitCode === 0, state: terminated(run, inputs) };
}

const hasRun = (status: V1ContainerStatus): boolean => !status.state?.waiting || !!status.lastState?.terminated;
const namesOf = (statuses: V1ContainerStatus[]): string => `[${statuses.map(({ name }) => name).join(" ")}]`;

/** What the kubelet says of a container that had not started when its pod was deleted. */
function asNeverFound(status: V1ContainerStatus): V1ContainerStatus {
  if (!status.state?.waiting) return status;
  const message = "The container could not be located when the pod was terminated";
  return { ...status, state: { terminated: { exitCode: 137, reason: "ContainerStatusUnknown", message } } };
}

export function podStatus(pod: Pod, inputs: StatusInputs): V1PodStatus {
  const { state, ending, nodeAddresses } = inputs;
  const statusesOf = (containers: V1Container[] = []): V1ContainerStatus[] =>
    containers
      .map((container) => containerStatus(pod, container, inputs))
      .sort((a, b) => (containers === pod.spec.initContainers ? 0 : a.name < b.name ? -1 : 1));
  const [inits, apps, ephemerals] = [
    statusesOf(pod.spec.initContainers),
    statusesOf(pod.spec.containers),
    statusesOf(pod.spec.ephemeralContainers),
  ];
  const sidecars = inits.filter((_, index) => pod.spec.initContainers?.[index]?.restartPolicy === "Always");
  const incomplete = apps.some(hasRun) ? [] : inits.filter((it) => !(sidecars.includes(it) ? it.started : it.ready));
  const unready = [...sidecars, ...apps].filter((it) => !it.ready);
  const gates = closedGates(pod);

  const condition = (
    type: string,
    failure?: { reason?: string; message?: string } | false,
    fine: { reason?: string } = {},
  ): V1PodCondition => {
    const status = failure ? "False" : "True";
    const old = pod.status?.conditions?.find((it) => it.type === type);
    const { generation } = pod.metadata;
    const lastTransitionTime = (old?.status === status && old.lastTransitionTime) || apiTime(inputs.now);
    return {
      type,
      status,
      lastTransitionTime,
      ...(generation && { observedGeneration: generation }),
      ...(failure || fine),
    };
  };
  const containersUnready = ending
    ? { reason: ending.phase === "Succeeded" ? "PodCompleted" : "PodFailed" }
    : unready.length > 0 && {
        reason: "ContainersNotReady",
        message: `containers with unready status: ${namesOf(unready)}`,
      };
  const gatesUnready = gates.length > 0 && {
    reason: "ReadinessGatesNotReady",
    message: gates.join(", "),
  };
  const uninitialized = incomplete.length > 0 && {
    reason: "ContainersNotInitialized",
    message: `containers with incomplete status: ${namesOf(incomplete)}`,
  };
  const deleted = !!ending && !!pod.metadata.deletionTimestamp;
  const [sandbox] = state.sandboxes;
  const addresses = pod.spec.hostNetwork
    ? nodeAddresses
    : sandbox?.addresses.length
      ? sandbox.addresses
      : (pod.status?.podIPs ?? []).map(({ ip }) => ip);

  return {
    phase: ending?.phase ?? (incomplete.length === 0 && apps.every(hasRun) ? "Running" : "Pending"),
    reason: ending?.reason,
    message: ending?.message,
    observedGeneration: pod.metadata.generation,
    conditions: [
      condition("PodReadyToStartContainers", !sandbox?.ready && {}),
      condition("Initialized", uninitialized, ending?.phase === "Succeeded" ? { reason: "PodCompleted" } : {}),
      condition("Ready", containersUnready || gatesUnready),
      condition("ContainersReady", containersUnready),
      condition("PodScheduled"),
    ],
    hostIP: nodeAddresses[0],
    hostIPs: nodeAddresses.map((ip) => ({ ip })),
    ...(addresses.length > 0 && { podIP: addresses[0], podIPs: addresses.map((ip) => ({ ip })) }),
    startTime: pod.status?.startTime ?? apiTime(inputs.startTime),
    ...(inits.length > 0 && { initContainerStatuses: inits }),
    containerStatuses: deleted && incomplete.length === 0 ? apps.map(asNeverFound) : apps,
    ...(ephemerals.length > 0 && { ephemeralContainerStatuses: ephemerals }),
    qosClass: qosClass(pod),
  };
}

/** The kubelet's words for each readiness gate that holds the pod back. */
function closedGates({ spec, status }: Pod): string[] {
  return (spec.readinessGates ?? []).flatMap(({ conditionType: type }) => {
    const condition = status?.conditions?.find((it) => it.type === type);
    if (!condition) return `corresponding condition of pod readiness gate "${type}" does not exist.`;
    if (condition.status === "True") return [];
    return `the status of pod readiness gate "${type}" is not "True", but ${condition.status}`;
  });
}
