import type { V1ContainerStatus, V1PodStatus } from "@kubernetes/client-node";
import { pause } from "../../../lib/async/clock.ts";
import { isFinalPhase, type Pod } from "../../../lib/kubernetes/objects.ts";
import { isFromCluster } from "../../pods/admission/admission.ts";
import type { PodWorker } from "../../pods/lifecycle/worker.ts";
import { apiTime } from "../../pods/status/status.ts";
import { type Api, hasStatus, unlessStatus } from "../api/api.ts";
import { Job } from "../api/job.ts";
import { objectPath } from "../objects.ts";
import { withKubeletsNotFound } from "../volumes/words.ts";

/** A pod that is still starting is reported only after this long. Most are running by then, which saves a write. */
const STARTING_DELAY_MS = 500;
/** After that, a sandbox is not worth a write of its own, unless its containers are slow to follow. */
const PROGRESS_DELAY_MS = 2000;

const AFTER_WATCHES = 1;

interface Tracked {
  job: Job;
  /** What was last sent, and for which object. */
  picture?: string;
  ready?: boolean;
  /** A report on the way is waiting for its time. */
  due?: boolean;
  deleted?: boolean;
  /** The last report failed, so the watch may be behind too. */
  failed?: boolean;
  /** What the server answered to the last report. The watch tells of it a moment later. */
  answer?: Pod;
}

const withoutTimes = (key: string, value: unknown): unknown => (key === "lastTransitionTime" ? undefined : value);
const readinessOf = (status: V1PodStatus | undefined): string | undefined =>
  status?.conditions?.find(({ type }) => type === "Ready")?.status;

const isOver = (status: V1PodStatus | undefined): boolean =>
  isFinalPhase(status?.phase) &&
  !status?.conditions?.some((it) => it.type === "PodReadyToStartContainers" && it.status === "True");

export function statusOf({ refusal, status, pod, changedAt }: PodWorker): V1PodStatus | undefined {
  if (!refusal) return status;
  return {
    phase: "Failed",
    reason: refusal.reason,
    message: `Pod was rejected: ${refusal.message}`,
    observedGeneration: pod?.metadata.generation,
    startTime: pod?.status?.startTime ?? apiTime(changedAt),
  };
}

/** A controller may fail a pod whose containers still run, and start its successor. That must never be taken back. */
function keepingFinalPhase(status: V1PodStatus | undefined, stored: Pod): V1PodStatus | undefined {
  const { phase, reason, message } = stored.status ?? {};
  return status && isFinalPhase(phase) && status.phase !== phase ? { ...status, phase, reason, message } : status;
}

function laterOf(watched: Pod, answer: Pod | undefined): Pod {
  if (answer?.metadata.uid !== watched.metadata.uid) return watched;
  return Number(answer.metadata.resourceVersion) > Number(watched.metadata.resourceVersion) ? answer : watched;
}

function inKubeletsWords(status: V1ContainerStatus): V1ContainerStatus {
  const waiting = status.state?.waiting;
  if (!waiting?.message) return status;
  return { ...status, state: { waiting: { ...waiting, message: withKubeletsNotFound(waiting.message) } } };
}

/** A strategic merge patch leaves others' conditions alone. What it does not name it keeps, so gaps become nulls. */
function asPatch(status: V1PodStatus): object {
  const replaced = (list: object[] | undefined): object[] | undefined => list && [...list, { $patch: "replace" }];
  return {
    ...status,
    conditions: status.conditions?.map((it) => ({ ...it, reason: it.reason ?? null, message: it.message ?? null })),
    initContainerStatuses: status.initContainerStatuses?.map(inKubeletsWords),
    containerStatuses: status.containerStatuses?.map(inKubeletsWords),
    hostIPs: replaced(status.hostIPs),
    podIPs: replaced(status.podIPs),
  };
}

/** Tells the API server how each pod is doing, and deletes one that is terminating once nothing of it is left. */
export class PodStatuses {
  readonly #api: Api;
  readonly #mirrorOf: (pod: Pod) => Pod | undefined;
  readonly #tracked = new WeakMap<PodWorker, Tracked>();

  constructor(api: Api, mirrorOf: (pod: Pod) => Pod | undefined) {
    this.#api = api;
    this.#mirrorOf = mirrorOf;
  }

  changed(worker: PodWorker): void {
    if (!worker.listed) return;
    const tracked: Tracked = this.#tracked.get(worker) ?? {
      job: new Job(this.#api, `reporting pod ${worker.name}`, () => this.#report(worker, tracked)),
    };
    this.#tracked.set(worker, tracked);
    const starting = worker.wanted && !worker.refusal && !worker.ending && worker.step.op !== "rest";
    const stopping = !worker.wanted && worker.step.op !== "forget";
    if (!starting && !stopping) tracked.job.ask();
    else if (!tracked.due) this.#reportLater(worker, tracked, starting ? "starting" : "stopping");
  }

  /** By the time its turn comes, the pod has often got to where it was going, and that has been told. */
  async #reportLater(worker: PodWorker, tracked: Tracked, phase: "starting" | "stopping"): Promise<void> {
    const starting = phase === "starting";
    const { signal, unhurried } = this.#api;
    tracked.due = true;
    const makingProgress = starting && tracked.picture && !tracked.ready && worker.step.op === "startPod";
    await pause(makingProgress ? PROGRESS_DELAY_MS : STARTING_DELAY_MS, signal);
    const report = (): Promise<void> => {
      tracked.due = false;
      return tracked.job.run();
    };
    // A pod that is no longer ready must leave its Services soon.
    if (starting && tracked.ready) await report();
    else await unhurried.run(report, signal, AFTER_WATCHES).catch(() => {});
  }

  async #report(worker: PodWorker, tracked: Tracked): Promise<void> {
    const { pod, step } = worker;
    const watched = pod && (isFromCluster(pod) ? pod : this.#mirrorOf(pod));
    if (!worker.listed || !watched || tracked.deleted) return;
    const target = tracked.failed ? await this.#reread(watched) : laterOf(watched, tracked.answer);
    if (!target) return;
    tracked.failed = false;
    const { uid } = target.metadata;
    const path = objectPath("Pod", target.metadata);
    const status = isFromCluster(pod) ? keepingFinalPhase(statusOf(worker), target) : statusOf(worker);
    const picture = uid + JSON.stringify(status, withoutTimes);
    // The node controller takes readiness away from the pods of a node that it has not heard from.
    const overwritten =
      readinessOf(status) === "True" && readinessOf(target.status) === "False" && picture === tracked.picture;
    // A pod that has ended keeps the status that it ended with, although the runtime forgets its containers.
    const final = isOver(target.status) && isFromCluster(pod);
    try {
      if (status && !final && (picture !== tracked.picture || overwritten)) {
        // After an outage the report may come before the watch has told that the pod was failed meanwhile.
        const resourceVersion = isFromCluster(pod) ? target.metadata.resourceVersion : undefined;
        const patch = { metadata: { uid, resourceVersion }, status: asPatch(status) };
        tracked.answer = await this.#api.patch<Pod>(`${path}/status`, patch, "strategic-merge");
        tracked.picture = picture;
        tracked.ready = readinessOf(status) === "True";
      }
      if (pod.metadata.deletionTimestamp && step.op === "forget") {
        await this.#api.delete(path, uid);
        tracked.deleted = true;
      }
    } catch (error) {
      // It has gone, or another pod has its name.
      if (hasStatus(error, 404) || (hasStatus(error, 409, 422) && /UID in|metadata\.uid/.test(String(error)))) return;
      tracked.failed = true;
      throw error;
    }
  }

  /** Gives nothing if the pod has gone, or another has its name. */
  async #reread(known: Pod): Promise<Pod | undefined> {
    // The node authorizer refuses a pod that has gone, which is tried again only until the watch says so.
    const now = await this.#api.get<Pod>(objectPath("Pod", known.metadata)).catch(unlessStatus(404));
    return now?.metadata.uid === known.metadata.uid ? now : undefined;
  }
}
