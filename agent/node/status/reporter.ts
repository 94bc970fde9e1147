import { fullName } from "../../../lib/kubernetes/objects.ts";
import type { Log } from "../../../lib/log.ts";
import { type Problem, ProblemLog } from "../../../lib/problem.ts";
import type { DriverCall, DriverReport } from "../../../plugins/host/drivers.ts";
import { describeOperation, type PlannedOperation } from "../../plan/operation.ts";
import type { Events } from "../../pods/events.ts";
import type { PodWorker } from "../../pods/lifecycle/worker.ts";
import { podReport, volumeProblems } from "../../pods/status/report.ts";
import type { ObjectStore } from "../../sources/store.ts";
import type { Attempt } from "../../volumes/reconciler.ts";
import type { VolumeView } from "../../volumes/view/view.ts";
import { driverProblems } from "./status.ts";

export interface ReporterOptions {
  log: Log;
  /** Called for each operation that has succeeded. */
  onOperation?(operation: PlannedOperation): void;
  onCall?(call: DriverCall): void;
}

/** Warnings that no problem repeats. */
const PASSING_WARNINGS =
  /Hook$|^(LimitNotEnforced|ResizeInfeasible|Unhealthy|Evicted|DeadlineExceeded|Device|FailedToRetrieve|ProbeWarning|DNSConfigForming|FailedToCreatePodContainer)/;

function levelOf(type: string, reason: string): "warn" | "info" | "debug" {
  if (type === "Warning" && PASSING_WARNINGS.test(reason)) return "warn";
  return reason === "Pulling" || reason === "Killing" ? "info" : "debug";
}

/** Tells what the agent does and what is wrong: in the log, and in a cluster as events too. */
export class Reporter {
  /** Set in a cluster. */
  clusterEvents: Events | undefined;
  keepProblems: ((uid: string, problems: Problem[]) => void) | undefined;
  readonly #options: ReporterOptions;
  readonly #callListeners: ((call: DriverCall) => void)[] = [];
  readonly #store: ObjectStore;
  readonly #problems: ProblemLog;
  /** How many problems are on the disk for each pod. */
  readonly #kept = new WeakMap<PodWorker, number>();

  constructor(options: ReporterOptions, store: ObjectStore) {
    this.#options = options;
    this.#store = store;
    this.#problems = new ProblemLog(options.log);
    store.onChange(({ units }) => {
      for (const unit of units) {
        this.#problems.report(`unit ${unit}`, store.problems([unit]));
        this.#problems.report(`notes ${unit}`, store.notes([unit]), "info");
      }
    });
  }

  operation = (operation: PlannedOperation): void => {
    const { op, pod, volume, plugin, claim } = operation;
    this.#options.log.info({ op, pod, claim, volume, plugin }, op);
    this.#options.onOperation?.(operation);
  };

  call = (call: DriverCall): void => {
    this.#options.log.debug({ ...call }, "driver call");
    this.#options.onCall?.(call);
    for (const listener of this.#callListeners) listener(call);
  };

  onCall(listener: (call: DriverCall) => void): void {
    this.#callListeners.push(listener);
  }

  claim = (name: string, problems: Problem[]): void => {
    this.#problems.report(`claim ${name}`, problems);
  };

  drivers(reports: DriverReport[]): void {
    this.#problems.report("drivers", driverProblems(reports));
    const ready = reports.filter(({ state }) => state === "ready");
    this.#problems.report(
      "ready drivers",
      ready.map(({ name, type }) => ({ reason: "DriverReady", message: `the ${type} driver ${name} is available` })),
      "info",
    );
  }

  attempt({ operation, failure }: Attempt): void {
    if (!failure) describeOperation(operation).forEach(this.operation);
    // With a pod, a failure is told as that pod's problem.
    if (!("device" in operation)) return;
    this.#problems.report(
      operation.volume,
      failure ? [{ reason: failure.reason, message: failure.message, volume: operation.device.name }] : [],
    );
  }

  events: Events = (pod, container) => (type, reason, message) => {
    this.#options.log[levelOf(type, reason)]({ pod: fullName(pod), container, reason }, message);
    this.clusterEvents?.(pod, container)(type, reason, message);
  };

  pod(worker: PodWorker, volumeView: VolumeView): void {
    const { uid, name } = worker;
    const store = this.#store;
    const troubled =
      worker.refusal || worker.failure || worker.containers?.isTroubled || worker.ending?.phase === "Failed";
    // This runs at every change of every pod, and most have nothing wrong.
    if (!troubled && !volumeView.hasTrouble(uid) && !this.#problems.has(uid)) {
      // What an earlier run saw stands for as long as the pod's source has not been read.
      if (worker.pod || worker.step.op === "forget") this.keepProblems?.(uid, []);
      return;
    }
    const problems = troubled
      ? podReport(worker, { store, volumeView }).problems
      : volumeProblems(volumeView.report(uid)).map((it) => store.locate(uid, { ...it, pod: name }));
    const fresh = this.#problems.report(uid, problems);
    if (fresh.length > 0 || problems.length !== this.#kept.get(worker)) this.keepProblems?.(uid, problems);
    this.#kept.set(worker, problems.length);
  }
}
