/** What `status` and `explain` show. The fields are part of their `-o json`. */
import type { V1ContainerStatus } from "@kubernetes/client-node";
import type { DriverReport } from "../plugins/drivers.ts";
import { fullName } from "../plugins/objects.ts";
import type { VolumeStats } from "../plugins/plugin.ts";
import type { PodWorker } from "./pods/worker.ts";
import type { Problem } from "./problem.ts";
import { PENDING } from "./sources/objects.ts";
import type { ObjectStore } from "./sources/store.ts";
import type { VolumeManager } from "./volumes/manager.ts";
import type { VolumeMonitor } from "./volumes/monitor.ts";
import { progressOf, type VolumeReport } from "./volumes/report.ts";

export interface ContainerReport {
  name: string;
  init?: boolean;
  /** `running`, or the kubelet's reason for waiting or for having ended. */
  state: string;
  ready: boolean;
  restarts: number;
  exitCode?: number;
  message?: string;
}

export interface PodReport {
  /** `namespace/name`, or the UID if the name is not known. */
  pod: string;
  uid: string;
  /** Kubernetes's phase. */
  phase: string;
  /** As kubectl's STATUS column, and also `Orphaned` and `Refused`. */
  state: string;
  waitingFor?: string;
  startedAt?: string;
  addresses: string[];
  containers: ContainerReport[];
  volumes: (VolumeReport & { usage?: VolumeStats })[];
  problems: Problem[];
}

/** A volume that is attached or mounted for the node as a whole. */
export interface DeviceReport extends Pick<VolumeReport, "steps" | "waitingFor" | "problem"> {
  name: string;
  uniqueName: string;
  plugin: string;
  attach: string;
  mount: string;
  path?: string;
  pods: string[];
}

export interface StatusParts {
  store: ObjectStore;
  volumes: VolumeManager;
  monitor?: VolumeMonitor;
}

const ORDINARY_WAITS = ["ContainerCreating", "PodInitializing"];

function containerReport({ name, state, ready, restartCount }: V1ContainerStatus): ContainerReport {
  const { reason = "running", message } = state?.waiting ?? state?.terminated ?? {};
  return { name, state: reason, ready, restarts: restartCount, exitCode: state?.terminated?.exitCode, message };
}

export function volumesOf(uid: string, { volumes, monitor }: StatusParts): PodReport["volumes"] {
  const mounted = volumes.mountedVolumes(uid);
  return volumes.report(uid).map((report) => {
    const mount = mounted.get(report.name);
    const { at: _, trouble, ...usage } = (mount && monitor?.measurementOf(mount)) ?? {};
    const unwell =
      "abnormal" in usage && usage.abnormal
        ? { reason: "VolumeConditionAbnormal", message: `the driver says: ${usage.abnormal}` }
        : undefined;
    return { ...report, problem: report.problem ?? trouble ?? unwell, ...(Object.keys(usage).length > 0 && { usage }) };
  });
}

export const volumeProblems = (volumes: VolumeReport[]): Problem[] =>
  volumes.flatMap(({ name, problem }) =>
    problem ? { reason: problem.reason, message: problem.message, volume: name } : [],
  );

/** What a report needs of a pod. It is its worker, or what the disk says when no agent runs. */
export type PodView = Pick<
  PodWorker,
  "uid" | "name" | "pod" | "wanted" | "status" | "refusal" | "failure" | "step" | "ending" | "startTime"
>;

export function podReport(worker: PodView, parts: StatusParts): PodReport {
  const { uid, name, status, refusal, failure, step, ending } = worker;
  const volumes = volumesOf(uid, parts);
  const inits = (status?.initContainerStatuses ?? []).map((it) => ({ ...containerReport(it), init: true }));
  const containers: ContainerReport[] = [...inits, ...(status?.containerStatuses ?? []).map(containerReport)];
  const stuck = containers.filter(
    (it) => it.exitCode === undefined && it.state !== "running" && !ORDINARY_WAITS.includes(it.state),
  );
  const failed = containers.find((it) => it.exitCode);
  const problems: Problem[] = [
    ...(refusal ? [refusal] : []),
    ...(failure && failure.reason !== PENDING ? [{ reason: failure.reason, message: failure.message }] : []),
    ...volumeProblems(volumes),
    ...stuck.map((it) => ({ reason: it.state, message: `container "${it.name}": ${it.message ?? it.state}` })),
  ];
  if (worker.wanted && ending?.phase === "Failed") {
    problems.push({
      reason: ending.reason ?? "PodFailed",
      message:
        ending.message ?? (failed ? `container "${failed.name}" exited with ${failed.exitCode}` : "the pod has failed"),
    });
  }

  const phase = ending?.phase ?? status?.phase ?? "Unknown";
  const done = inits.filter((it) => it.ready).length;
  let state =
    phase === "Pending"
      ? done < inits.length && inits.some((it) => it.state !== "PodInitializing")
        ? `Init:${done}/${inits.length}`
        : "ContainerCreating"
      : phase;
  if (stuck[0]) state = `${stuck[0].init ? "Init:" : ""}${stuck[0].state}`;
  if (ending) state = ending.reason ?? (ending.phase === "Succeeded" ? "Completed" : "Error");
  if (refusal) state = "Refused";
  if (!worker.wanted) state = worker.pod ? "Terminating" : "Orphaned";
  const doing: Partial<Record<string, string>> = {
    stopPod: "its containers to stop",
    startPod: "its containers to start",
  };
  return {
    ...{ pod: name, uid, phase, state, containers, volumes },
    waitingFor: step.op === "wait" ? step.for : doing[step.op],
    startedAt: worker.startTime ? new Date(worker.startTime).toISOString() : undefined,
    addresses: (status?.podIPs ?? []).map(({ ip }) => ip),
    problems: problems.map((problem) => parts.store.locate(uid, { ...problem, pod: name })),
  };
}

export function deviceReports({ volumes }: StatusParts): DeviceReport[] {
  return volumes.actual.devices().map(({ volume, name, plugin, attach, attachable, mount, path }) => {
    const users = [
      ...volumes.actual.mountsOf(volume).map((it) => it.pod ?? it.podUid),
      ...volumes.desired.mountsOf(volume).map((it) => fullName(it.pod)),
    ];
    const progress = progressOf(volume, "", volumes.world(), volumes.reconciler);
    return {
      name,
      uniqueName: volume,
      plugin,
      attach: attachable ? attach : "none",
      mount,
      path,
      pods: [...new Set(users)],
      ...progress,
    };
  });
}

export interface ClaimReport {
  /** `namespace/name`. */
  claim: string;
  state: "Pending" | "Bound" | "Released" | "Lost";
  volume?: string;
  capacity?: string;
  accessModes: string[];
  storageClass?: string;
  reclaimPolicy?: string;
  /** Volumelet made the volume, and `prune` may delete it. */
  provisioned?: boolean;
  usage?: VolumeStats;
  waitingFor?: string;
  problem?: Problem;
}

export interface NodeStatus {
  node: { name: string; mode: string; root: string; runtime: string; agentRunning: boolean; synced: boolean };
  pods: PodReport[];
  /** The volumes that are attached or mounted for the node as a whole. Each pod lists its own. */
  volumes: DeviceReport[];
  claims: ClaimReport[];
  drivers: DriverReport[];
  /** All problems, the pods' included. */
  problems: Problem[];
  notes: Problem[];
}

export const driverProblems = (drivers: DriverReport[]): Problem[] =>
  drivers.flatMap(({ name, state, message }) =>
    state === "broken" ? { reason: "DriverBroken", message: `driver ${name}: ${message}` } : [],
  );

/** Puts the parts together, with every problem in one list. */
export function nodeStatus(
  parts: Omit<NodeStatus, "problems" | "notes">,
  store: ObjectStore,
  own: Problem[],
): NodeStatus {
  const { pods, volumes, claims, drivers } = parts;
  const said = new Set(pods.flatMap((pod) => pod.problems.map(({ message }) => message)));
  const problems = [
    ...store.problems(),
    ...own,
    ...pods.flatMap((pod) => pod.problems),
    ...volumes.flatMap(({ name, pods: users, problem }) =>
      problem && users.length === 0 ? { reason: problem.reason, message: problem.message, volume: name } : [],
    ),
    ...claims.flatMap(({ problem }) => (problem && !said.has(problem.message) ? problem : [])),
    ...driverProblems(drivers),
  ];
  const usageOf = (volume: string | undefined): VolumeStats | undefined =>
    pods.flatMap((pod) => pod.volumes).find((it) => it.usage && it.persistentVolume === volume)?.usage;
  return {
    ...parts,
    claims: claims.map((claim) => ({
      ...claim,
      usage: claim.volume === undefined ? undefined : usageOf(claim.volume),
    })),
    pods: pods.toSorted((a, b) => a.pod.localeCompare(b.pod)),
    problems,
    notes: store.notes(),
  };
}
