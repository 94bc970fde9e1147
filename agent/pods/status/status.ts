/** A pod's status as Kubernetes shows it. This does no I/O. */
import type {
  V1Container,
  V1ContainerState,
  V1ContainerStatus,
  V1PodStatus,
  V1VolumeMount,
  V1VolumeMountStatus,
} from "@kubernetes/client-node";
import { ANNOTATION } from "../../../cri/labels.ts";
import { type ContainerState, isRun, type PodState } from "../../../cri/state.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import { isSidecar } from "../../../lib/kubernetes/resources.ts";
import type { Health } from "../containers/actions.ts";
import { qosClass } from "../containers/resources.ts";
import type { Ending } from "../lifecycle/records.ts";
import { conditionsOf, type Progress } from "./conditions.ts";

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
  const ended: V1ContainerState["terminated"] = {
    containerID: `${runtimeName}://${run.id}`,
    exitCode: run.exitCode,
    reason: run.reason || (run.exitCode === 0 ? "Completed" : "Error"),
    startedAt: apiTime(run.startedAt),
    finishedAt: apiTime(run.finishedAt),
  };
  const text = [run.message, message(run)].filter(Boolean).join(": ");
  if (text) ended.message = text;
  return { terminated: ended };
}

function mountStatus(mount: V1VolumeMount, inputs: StatusInputs): V1VolumeMountStatus {
  const { name, mountPath, readOnly, recursiveReadOnly = "Disabled" } = mount;
  if (!readOnly) return { name, mountPath };
  const isRecursive = recursiveReadOnly !== "Disabled" && inputs.recursiveReadOnly;
  return { name, mountPath, readOnly, recursiveReadOnly: isRecursive ? "Enabled" : "Disabled" };
}

function containerStatus(pod: Pod, container: V1Container, inputs: StatusInputs): V1ContainerStatus {
  const { name, image = "", volumeMounts, resources } = container;
  const [run, previous] = inputs.state.containers.filter((it) => it.name === name && isRun(it));
  const waiting = inputs.ending ? undefined : inputs.waiting(name);
  const status: V1ContainerStatus = {
    name,
    image,
    imageID: "",
    ready: false,
    started: false,
    restartCount: 0,
    lastState: {},
  };
  if (volumeMounts) status.volumeMounts = volumeMounts.map((mount) => mountStatus(mount, inputs));
  if (!run) {
    const reason = pod.spec.initContainers?.length ? "PodInitializing" : "ContainerCreating";
    return { ...status, state: { waiting: waiting ?? { reason } } };
  }

  status.containerID = `${inputs.runtimeName}://${run.id}`;
  status.image = run.image || image;
  status.imageID = run.imageRef;
  status.restartCount = Number(run.annotations[ANNOTATION.restartCount] ?? run.attempt);
  status.resources = resources ?? {};
  if (resources?.requests) status.allocatedResources = resources.requests;
  if (previous?.state === "exited") status.lastState = terminated(previous, inputs);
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
const byName = (a: V1ContainerStatus, b: V1ContainerStatus): number => (a.name < b.name ? -1 : 1);

/** What the kubelet says of a container that had not started when its pod was deleted. */
function asNeverFound(status: V1ContainerStatus): V1ContainerStatus {
  if (!status.state?.waiting) return status;
  const message = "The container could not be located when the pod was terminated";
  return { ...status, state: { terminated: { exitCode: 137, reason: "ContainerStatusUnknown", message } } };
}

function progressOf(pod: Pod, inits: V1ContainerStatus[], apps: V1ContainerStatus[]): Progress {
  const sidecars = inits.filter((_, index) => pod.spec.initContainers?.[index]?.restartPolicy === "Always");
  const isComplete = (init: V1ContainerStatus): boolean => !!(sidecars.includes(init) ? init.started : init.ready);
  return {
    incomplete: apps.some(hasRun) ? [] : inits.filter((init) => !isComplete(init)),
    unready: [...sidecars, ...apps].filter(({ ready }) => !ready),
  };
}

/** A pod whose sandbox has none keeps those that it was last said to have. */
function addressesOf(pod: Pod, { state, nodeAddresses }: StatusInputs): string[] {
  if (pod.spec.hostNetwork) return nodeAddresses;
  const [sandbox] = state.sandboxes;
  return sandbox?.addresses.length ? sandbox.addresses : (pod.status?.podIPs ?? []).map(({ ip }) => ip);
}

export function podStatus(pod: Pod, inputs: StatusInputs): V1PodStatus {
  const { state, ending, nodeAddresses } = inputs;
  const statusesOf = (containers: V1Container[] = []): V1ContainerStatus[] =>
    containers.map((container) => containerStatus(pod, container, inputs));
  const inits = statusesOf(pod.spec.initContainers);
  const apps = statusesOf(pod.spec.containers).sort(byName);
  const ephemerals = statusesOf(pod.spec.ephemeralContainers).sort(byName);
  const progress = progressOf(pod, inits, apps);
  const initialized = progress.incomplete.length === 0;
  const deleted = !!ending && !!pod.metadata.deletionTimestamp;
  const hasSandbox = !!state.sandboxes[0]?.ready;

  const status: V1PodStatus = {
    phase: ending?.phase ?? (initialized && apps.every(hasRun) ? "Running" : "Pending"),
    reason: ending?.reason,
    message: ending?.message,
    observedGeneration: pod.metadata.generation,
    conditions: conditionsOf(pod, { ...progress, hasSandbox, ending, now: apiTime(inputs.now) }),
    hostIP: nodeAddresses[0],
    hostIPs: nodeAddresses.map((ip) => ({ ip })),
    startTime: pod.status?.startTime ?? apiTime(inputs.startTime),
    containerStatuses: deleted && initialized ? apps.map(asNeverFound) : apps,
    qosClass: qosClass(pod),
  };
  const addresses = addressesOf(pod, inputs);
  if (addresses.length > 0) {
    status.podIP = addresses[0];
    status.podIPs = addresses.map((ip) => ({ ip }));
  }
  if (inits.length > 0) status.initContainerStatuses = inits;
  if (ephemerals.length > 0) status.ephemeralContainerStatuses = ephemerals;
  return status;
}
