/** What `status` and `explain` show of a pod. The fields are part of their `-o json`. */

import type { V1ContainerStatus } from "@kubernetes/client-node";
import type { Noted, Problem } from "../../../lib/problem.ts";
import type { VolumeStats } from "../../../plugins/plugin.ts";
import { PENDING } from "../../sources/objects.ts";
import type { ObjectStore } from "../../sources/store.ts";
import type { VolumeMonitor } from "../../volumes/health/monitor.ts";
import type { VolumeReport } from "../../volumes/view/report.ts";
import type { VolumeView } from "../../volumes/view/view.ts";
import { PATIENT_FAILURES } from "../health/checks.ts";
import type { PodWorker } from "../lifecycle/worker.ts";
import { subPathNotes } from "../mounts/sub-path-notes.ts";

/** The latest failure of a container's probe or hook. */
export interface FailedCheck {
  container: string;
  check: "startup" | "liveness" | "readiness" | "postStart" | "preStop";
  /** The answer: an HTTP status, a command's output, or why there was none. */
  message: string;
  /** How many times in a row it has failed. */
  count: number;
}

/** How a run of a container ended. */
export interface ExitReport {
  exitCode: number;
  reason: string;
  message?: string;
  finishedAt?: string;
}

export interface ContainerReport {
  name: string;
  init?: boolean;
  /** `running`, or the kubelet's reason for waiting or for having ended. */
  state: string;
  ready: boolean;
  restarts: number;
  exitCode?: number;
  message?: string;
  /** The latest run that has ended. It is also set while the container waits to restart, or runs again. */
  lastExit?: ExitReport;
  failedChecks?: FailedCheck[];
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
  volumes: (VolumeReport & Noted & { usage?: VolumeStats })[];
  problems: Problem[];
  /** Those of its volumes are included. An agent of an earlier release sends none. */
  notes?: Problem[];
}

export interface StatusParts {
  store: ObjectStore;
  volumeView: VolumeView;
  monitor?: VolumeMonitor;
}

const ORDINARY_WAITS = ["ContainerCreating", "PodInitializing"];

function lastExitOf({ state, lastState }: V1ContainerStatus): ExitReport | undefined {
  const ended = state?.terminated ?? lastState?.terminated;
  if (!ended) return undefined;
  const { exitCode, reason = "Error", message, finishedAt } = ended;
  return { exitCode, reason, message, finishedAt: finishedAt && new Date(finishedAt).toISOString() };
}

function containerReport(status: V1ContainerStatus, checks: FailedCheck[]): ContainerReport {
  const { name, state, ready, restartCount } = status;
  const { reason = "running", message } = state?.waiting ?? state?.terminated ?? {};
  const failedChecks = checks.filter(({ container }) => container === name);
  return {
    name,
    state: reason,
    ready,
    restarts: restartCount,
    exitCode: state?.terminated?.exitCode,
    message,
    lastExit: lastExitOf(status),
    failedChecks: failedChecks.length > 0 ? failedChecks : undefined,
  };
}

function stuckProblem({ name, state, message = state, lastExit }: ContainerReport): Problem {
  const exit = lastExit && state === "CrashLoopBackOff" ? `; ${exitWords(lastExit)}` : "";
  return { reason: state, message: `container "${name}": ${message}${exit}` };
}

const exitWords = ({ exitCode, reason }: ExitReport): string => `it last ended with exit code ${exitCode} (${reason})`;

function probeProblems({ name, ready, state, failedChecks = [] }: ContainerReport): Problem[] {
  if (ready) return [];
  // A hook, a startup probe or a liveness probe has failed for good only when it has ended the container.
  const lasting = failedChecks.filter(({ check, count }) =>
    check === "readiness" ? count >= PATIENT_FAILURES : state === "CrashLoopBackOff",
  );
  return lasting.map(({ check, message }) => ({
    reason: "Unhealthy",
    message: `container "${name}" fails its ${check} ${check.startsWith("p") ? "hook" : "probe"}: ${message}`,
  }));
}

/** With no agent, a container that has crashed stays down, and has no back-off to tell of it. */
export function withCrashes(report: PodReport): PodReport {
  if (report.problems.length > 0 || /^(Terminating|Orphaned)$/.test(report.state)) return report;
  const problems = report.containers.flatMap(({ name, exitCode, lastExit }) => {
    if (!exitCode || !lastExit) return [];
    return { reason: "ContainerFailed", message: `container "${name}": ${exitWords(lastExit)}`, pod: report.pod };
  });
  return { ...report, problems };
}

export function volumesOf(uid: string, { volumeView, monitor }: StatusParts): PodReport["volumes"] {
  const mounted = volumeView.mountedVolumes(uid);
  return volumeView.report(uid).map((report) => {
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
> &
  Noted & {
    /** Problems that do not hold the pod up. */
    warnings?: Problem[];
    failedChecks?: FailedCheck[];
  };

export function podReport(worker: PodView, parts: StatusParts): PodReport {
  const { uid, name, status, refusal, failure, step, ending, warnings = [], failedChecks = [] } = worker;
  const volumes = volumesOf(uid, parts);
  const report = (it: V1ContainerStatus): ContainerReport => containerReport(it, failedChecks);
  const inits = (status?.initContainerStatuses ?? []).map((it) => ({ ...report(it), init: true }));
  const containers: ContainerReport[] = [...inits, ...(status?.containerStatuses ?? []).map(report)];
  const stuck = containers.filter(
    (it) => it.exitCode === undefined && it.state !== "running" && !ORDINARY_WAITS.includes(it.state),
  );
  const failed = containers.find((it) => it.exitCode);
  const problems: Problem[] = [
    ...(refusal ? [refusal] : []),
    ...(failure && failure.reason !== PENDING ? [{ reason: failure.reason, message: failure.message }] : []),
    ...volumeProblems(volumes),
    ...stuck.map(stuckProblem),
    ...(worker.wanted && !ending ? containers.flatMap(probeProblems) : []),
    ...warnings,
  ];
  const pod = parts.store.pod(uid);
  const notes = [
    ...(worker.notes ?? []),
    ...(pod && !ending ? subPathNotes(pod, parts.store) : []),
    ...volumes.flatMap((volume) => (volume.notes ?? []).map((note) => ({ ...note, volume: volume.name }))),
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
    notes: notes.map((note) => parts.store.locate(uid, { ...note, pod: name })),
  };
}
