import { fullName } from "../../../lib/kubernetes/objects.ts";
import type { Noted, Problem } from "../../../lib/problem.ts";
import { PENDING } from "../../sources/objects.ts";
import type { ActualMount } from "../actual-state.ts";
import { type DesiredMount, mountKey } from "../desired-state.ts";
import { type Operation, planVolume, type Step, scopeOf, type World } from "../planner.ts";
import type { Attempt, Reconciler } from "../reconciler.ts";

export interface StepReport {
  op: Operation["op"];
  state: "done" | "running" | "failed";
  startedAt: string;
  /** How long it took, or has taken so far. */
  seconds: number;
}

/** One volume of one pod, or one that is on the node for no pod. The fields are part of `-o json`. */
export interface VolumeReport {
  name: string;
  plugin?: string;
  summary?: string;
  /** The kubelet's unique name for it. */
  uniqueName?: string;
  /** For a claim: `namespace/name`, and the volume that it is bound to. */
  claim?: string;
  persistentVolume?: string;
  path?: string;
  state: "mounted" | "waiting" | "uncertain" | "unmounting";
  waitingFor?: string;
  /** A word for scripts, if it waits for something other than an operation of its own. */
  waitReason?: string;
  problem?: Pick<Problem, "reason" | "message"> & { since?: string; attempts?: number; nextRetry?: string };
  notes?: Problem[];
  steps: StepReport[];
}

/** A volume that is attached or mounted for the node as a whole. */
export interface DeviceReport extends Pick<VolumeReport, "steps" | "waitingFor" | "problem">, Noted {
  name: string;
  uniqueName: string;
  plugin: string;
  attach: string;
  mount: string;
  path?: string;
  pods: string[];
  /** The pod that used it last, while it is being taken down. */
  lastPod?: string;
}

const time = (ms: number): string => new Date(ms).toISOString();

/** What a volume's attempts and next step say, as far as they concern `scope` or the whole volume. */
export function progressOf(
  volume: string,
  scope: string,
  world: World,
  reconciler: Reconciler,
): Pick<VolumeReport, "steps" | "waitingFor" | "waitReason" | "problem"> {
  const concerns = (step: Step): boolean =>
    step.op === "wait" ? !step.podUid || scope.startsWith(`${step.podUid}/`) : [scope, ""].includes(scopeOf(step));
  const steps = reconciler
    .attemptsOf(volume)
    .filter(({ operation }) => concerns(operation))
    .sort((a, b) => a.startedAt - b.startedAt)
    .map((attempt) => stepReport(attempt, world.now));
  const next = planVolume(volume, world).find(concerns);
  if (!next) return { steps };
  if (next.op === "wait") return { steps, waitingFor: next.for, waitReason: next.reason };
  const { failure, finishedAt } = reconciler.attemptOf(next) ?? {};
  if (!failure) return { steps, waitingFor: `${next.op} to finish` };
  const { reason, message, since, count, retryAt } = failure;
  const nextRetry = finishedAt === undefined ? undefined : time(Math.max(retryAt, world.now));
  return {
    steps,
    waitingFor: `${next.op} to succeed`,
    problem: { reason, message, since: time(since), attempts: count, nextRetry },
  };
}

function stepReport({ operation, startedAt, finishedAt, failure }: Attempt, now: number): StepReport {
  const outcome = failure ? "failed" : "done";
  const state = finishedAt === undefined ? "running" : outcome;
  return { op: operation.op, state, startedAt: time(startedAt), seconds: ((finishedAt ?? now) - startedAt) / 1000 };
}

/** What a report says of a volume that cannot be resolved. */
function causeOf(
  unresolved: Problem | undefined,
  state: VolumeReport["state"],
): Pick<VolumeReport, "waitingFor" | "problem"> {
  if (!unresolved) return {};
  const { reason, message } = unresolved;
  if (reason !== PENDING) return { problem: { reason, message } };
  return state === "mounted" ? {} : { waitingFor: message.replace(/^waiting for /, "") };
}

/** The volumes that a pod uses, and those that it still has. */
export function reportPod(uid: string, world: World, reconciler: Reconciler): VolumeReport[] {
  const desired = world.desired.pod(uid);
  const mounts = world.actual.mountsOfPod(uid);

  const report = (name: string, wanted: DesiredMount | undefined, mount: ActualMount | undefined): VolumeReport => {
    const known = wanted ?? mount;
    const progress = known && progressOf(known.volume, mountKey(known), world, reconciler);
    const state = world.desired.isReleased(uid) ? "unmounting" : (mount?.state ?? "waiting");
    const unresolved = desired?.problems.find((problem) => problem.volume === name);
    const summary = wanted?.description.summary ?? mount?.summary;
    return {
      name,
      plugin: known?.plugin,
      summary,
      uniqueName: known?.volume,
      claim: wanted?.claim && fullName(wanted.claim),
      persistentVolume: wanted?.claim && wanted.name,
      path: known?.path,
      state,
      notes: mount?.notes,
      steps: [],
      ...progress,
      ...causeOf(unresolved, state),
    };
  };

  const rest = new Set(mounts);
  const used = (desired?.used ?? []).map((name) => {
    const wanted = desired?.mounts.find((it) => it.names.includes(name));
    const mount = wanted
      ? world.actual.mount(wanted)
      : mounts.find((it) => it.names.includes(name) || it.name === name);
    if (mount) rest.delete(mount);
    return report(name, wanted, mount);
  });
  return [...used, ...[...rest].map((mount) => report(mount.names[0] ?? mount.name, undefined, mount))];
}
