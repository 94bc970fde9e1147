/** What `status` and `explain` show of a pod. The fields are part of their `-o json`. */

import type { V1ContainerStatus } from "@kubernetes/client-node";
import type { Noted, Problem } from "../../../lib/problem.ts";
import type { VolumeStats } from "../../../plugins/plugin.ts";
import { PENDING } from "../../sources/objects.ts";
import type { ObjectStore } from "../../sources/store.ts";
import type { VolumeMonitor } from "../../volumes/health/monitor.ts";
import type { VolumeReport } from "../../volumes/view/report.ts";
import type { VolumeView } from "../../volumes/view/view.ts";
import { type CheckFailure, PATIENT_FAILURES } from "../health/checks.ts";
import type { Ending } from "../lifecycle/records.ts";
import type { PodWorker } from "../lifecycle/worker.ts";
import { subPathNotes } from "../mounts/sub-path-notes.ts";

export type FailedCheck = CheckFailure;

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
    const measurement = mount && monitor?.measurementOf(mount);
    if (!measurement) return report;
    const { at: _, trouble, ...usage } = measurement;
    const unwell = usage.abnormal
      ? { reason: "VolumeConditionAbnormal", message: `the driver says: ${usage.abnormal}` }
      : undefined;
    const problem = report.problem ?? trouble ?? unwell;
    return { ...report, problem, usage: Object.keys(usage).length > 0 ? usage : undefined };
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

const isStuck = ({ exitCode, state }: ContainerReport): boolean =>
  exitCode === undefined && state !== "running" && !ORDINARY_WAITS.includes(state);

function containersOf(status: PodView["status"], failedChecks: FailedCheck[] = []): ContainerReport[] {
  const report = (it: V1ContainerStatus): ContainerReport => containerReport(it, failedChecks);
  const inits = (status?.initContainerStatuses ?? []).map((it) => ({ ...report(it), init: true }));
  return [...inits, ...(status?.containerStatuses ?? []).map(report)];
}

function endingProblem({ reason = "PodFailed", message }: Ending, containers: ContainerReport[]): Problem {
  const failed = containers.find(({ exitCode }) => exitCode);
  const cause = failed ? `container "${failed.name}" exited with ${failed.exitCode}` : "the pod has failed";
  return { reason, message: message ?? cause };
}

function problemsOf(view: PodView, containers: ContainerReport[], volumes: VolumeReport[]): Problem[] {
  const { wanted, refusal, failure, ending, warnings = [] } = view;
  const problems: Problem[] = [];
  if (refusal) problems.push(refusal);
  if (failure && failure.reason !== PENDING) problems.push({ reason: failure.reason, message: failure.message });
  problems.push(...volumeProblems(volumes), ...containers.filter(isStuck).map(stuckProblem));
  if (wanted && !ending) problems.push(...containers.flatMap(probeProblems));
  problems.push(...warnings);
  if (wanted && ending?.phase === "Failed") problems.push(endingProblem(ending, containers));
  return problems;
}

function notesOf(view: PodView, volumes: PodReport["volumes"], store: ObjectStore): Problem[] {
  const pod = store.pod(view.uid);
  const ofSubPaths = pod && !view.ending ? subPathNotes(pod, store) : [];
  const ofVolumes = volumes.flatMap(({ name, notes = [] }) => notes.map((note) => ({ ...note, volume: name })));
  return [...(view.notes ?? []), ...ofSubPaths, ...ofVolumes];
}

function stateOf({ wanted, pod, refusal, ending }: PodView, phase: string, containers: ContainerReport[]): string {
  if (!wanted) return pod ? "Terminating" : "Orphaned";
  if (refusal) return "Refused";
  if (ending) return ending.reason ?? (ending.phase === "Succeeded" ? "Completed" : "Error");
  const stuck = containers.find(isStuck);
  if (stuck) return stuck.init ? `Init:${stuck.state}` : stuck.state;
  if (phase !== "Pending") return phase;
  const inits = containers.filter(({ init }) => init);
  const done = inits.filter(({ ready }) => ready).length;
  const initializing = done < inits.length && inits.some(({ state }) => state !== "PodInitializing");
  return initializing ? `Init:${done}/${inits.length}` : "ContainerCreating";
}

function waitOf({ step }: PodView): string | undefined {
  if (step.op === "wait") return step.for;
  if (step.op === "stopPod") return "its containers to stop";
  return step.op === "startPod" ? "its containers to start" : undefined;
}

export function podReport(view: PodView, parts: StatusParts): PodReport {
  const { uid, name, status, ending, startTime } = view;
  const volumes = volumesOf(uid, parts);
  const containers = containersOf(status, view.failedChecks);
  const phase = ending?.phase ?? status?.phase ?? "Unknown";
  const locate = (problem: Problem): Problem => parts.store.locate(uid, { ...problem, pod: name });
  return {
    pod: name,
    uid,
    phase,
    state: stateOf(view, phase, containers),
    containers,
    volumes,
    waitingFor: waitOf(view),
    startedAt: startTime ? new Date(startTime).toISOString() : undefined,
    addresses: (status?.podIPs ?? []).map(({ ip }) => ip),
    problems: problemsOf(view, containers, volumes).map(locate),
    notes: notesOf(view, volumes, parts.store).map(locate),
  };
}
