import { Topics } from "../../../lib/async/signals.ts";
import { fullName, type Pod } from "../../../lib/kubernetes/objects.ts";
import { immutablePart } from "../../sources/manifests/pod-uid.ts";
import type { Entry } from "../../sources/source.ts";
import type { ObjectStore } from "../../sources/store.ts";
import { type Admission, isFromCluster } from "../admission/admission.ts";
import { Judge } from "../admission/judge.ts";
import { ADMITTED } from "../admission/verdicts.ts";
import type { PodContext } from "../context.ts";
import type { FoundPod } from "./records.ts";
import { type Neighbours, PodWorker } from "./worker.ts";

export interface PodManagerParts {
  context: PodContext;
  store: ObjectStore;
  /** Unset without a runtime, where a pod takes nothing of the node. */
  admission?: Admission;
  onOperation: Neighbours["onOperation"];
}

const ANY = "any pod";

const podsAmong = (entries: Entry[]): string[] =>
  entries.flatMap((entry) => (entry.kind === "Pod" ? entry.object.metadata.uid : []));

/** Keeps one worker for each pod that a source names, or that has left traces on the node. */
export class PodManager {
  readonly #parts: PodManagerParts;
  readonly #workers = new Map<string, PodWorker>();
  /** Workers whose pod is on its way out. Only they can be another's predecessor. */
  readonly #leaving = new Set<PodWorker>();
  readonly #judge: Judge<PodWorker>;
  /** Workers that wait for a predecessor. */
  readonly #blocked = new Set<PodWorker>();
  readonly #listeners: ((worker: PodWorker) => void)[] = [];
  readonly #topics = new Topics();
  readonly #neighbours: Neighbours;
  /** Sandboxes that were noted before the start. */
  #early: Set<string> | undefined = new Set();
  #onArrival: ((pod: Pod) => void) | undefined;
  #coverage = "unread";

  constructor(parts: PodManagerParts) {
    this.#parts = parts;
    this.#judge = new Judge({
      context: parts.context,
      admission: parts.admission,
      pods: () => this.workers,
      rejudge: (worker) => this.#update(worker, worker.pod),
    });
    this.#neighbours = {
      isAbsenceProven: (worker) => this.#isAbsenceProven(worker),
      hasPredecessor: (worker) => this.#hasPredecessor(worker),
      onChange: (worker) => this.#changed(worker),
      onOperation: parts.onOperation,
    };
  }

  /** Starts on the pods that were found and those that the store has, and follows the store from then on. */
  start(found: Iterable<FoundPod>): void {
    const { store, context } = this.#parts;
    for (const pod of found) this.#workerFor(pod.uid, pod);
    for (const uid of this.#early ?? []) this.#workerFor(uid);
    this.#early = undefined;
    this.#follow(store.list("Pod").map((pod) => pod.metadata.uid));
    // Before anyone else hears of the change, or a leaving pod would follow the objects that leave with it.
    store.onChange(
      ({ entries }) => {
        for (const uid of podsAmong(entries)) if (!store.pod(uid)) context.volumes.freezePod(uid);
      },
      { first: true },
    );
    store.onChange(({ entries }) => this.#follow(podsAmong(entries)));
  }

  stop(): void {
    for (const worker of this.#workers.values()) worker.close();
  }

  /** The runtime has a sandbox of this agent's making. If nothing else knows of the pod, it is an orphan. */
  noteSandbox(uid: string): void {
    if (this.#early) this.#early.add(uid);
    else this.#workerFor(uid);
  }

  get workers(): PodWorker[] {
    return [...this.#workers.values()];
  }

  worker(uid: string): PodWorker | undefined {
    return this.#workers.get(uid);
  }

  /** The worker of the pod with this name. Of several, the one that is wanted. */
  find(namespace: string, name: string): PodWorker | undefined {
    const matching = this.workers.filter((worker) => worker.name === fullName({ metadata: { namespace, name } }));
    return matching.find((worker) => worker.wanted) ?? matching[0];
  }

  /** Calls `listener` whenever a pod may have changed, the last time when it has gone. */
  onChange(listener: (worker: PodWorker) => void): void {
    this.#listeners.push(listener);
  }

  /** Calls `listener` with each pod that has been admitted, and has nothing on the node yet. */
  onArrival(listener: (pod: Pod) => void): void {
    this.#onArrival = listener;
  }

  until(condition: () => boolean, signal?: AbortSignal): Promise<boolean> {
    return this.#topics.until(ANY, condition, signal);
  }

  /** Something that any pod may have been waiting for has come. */
  retryAll(): void {
    for (const worker of this.#workers.values()) worker.retryNow();
  }

  /** The node has changed, so a pod that was refused may fit now. */
  readmit(): void {
    this.#judge.reconsider();
  }

  /** A pod that was seen to leave a readable source has gone. One that was only found on the node may be in any. */
  #isAbsenceProven({ pod, identity }: PodWorker): boolean {
    const { store } = this.#parts;
    return isFromCluster(pod) || store.provesAbsence(identity) || (!!pod && store.coverageFor(identity) === "partial");
  }

  /** A worker that has one is woken when a pod has stopped. */
  #hasPredecessor(worker: PodWorker): boolean {
    const has = [...this.#leaving].some((other) => other !== worker && other.name === worker.name && other.mayBeAlive);
    if (has) this.#blocked.add(worker);
    return has;
  }

  #workerFor(uid: string, found: FoundPod = { uid, hasDirectory: false }): PodWorker {
    let worker = this.#workers.get(uid);
    if (!worker) {
      worker = new PodWorker(this.#parts.context, this.#neighbours, found);
      this.#workers.set(uid, worker);
      this.#leaving.add(worker);
    }
    return worker;
  }

  #follow(uids: string[]): void {
    const { store, context } = this.#parts;
    const updates = [...new Set(uids)].map((uid) => ({ worker: this.#workerFor(uid), pod: store.pod(uid) }));
    // Pods that are on the node already have the first claim on it.
    for (const { worker, pod } of updates.sort((a, b) => Number(b.worker.present) - Number(a.worker.present)))
      this.#update(worker, pod);
    if (store.coverage === "complete") context.volumes.markSynced();
    if (store.coverage === "complete" && this.#coverage === "complete") return;
    this.#coverage = store.coverage;
    for (const worker of this.#leaving) worker.wake();
  }

  #update(worker: PodWorker, given: Pod | undefined): void {
    // Another pod under the old one's UID starts only when the old one has gone altogether.
    const usurps =
      given && worker.pod && !isFromCluster(given) && immutablePart(given.spec) !== immutablePart(worker.pod.spec);
    const pod = usurps ? undefined : given;
    const verdict = pod ? this.#judge.verdictOn(worker, pod) : ADMITTED;
    const isNew = !worker.present && (!worker.pod || worker.verdict.is === "undecided");
    worker.update(pod, verdict);
    const arrives = pod && isNew && verdict.is === "admitted" && worker.wanted && !worker.ending;
    if (arrives) this.#onArrival?.(pod);
    this.#judge.note(worker, verdict);
    if (worker.wanted) this.#leaving.delete(worker);
    else this.#leaving.add(worker);
  }

  #changed(worker: PodWorker): void {
    const hasStoppedForGood = (!worker.wanted || worker.ending) && !worker.mayBeAlive;
    if (hasStoppedForGood) {
      this.#judge.freeRoomOf(worker);
      for (const blocked of this.#blocked) blocked.wake();
      this.#blocked.clear();
    }
    this.#judge.hearFrom(worker);
    if (worker.step.op === "forget" && !worker.listed && this.#workers.get(worker.uid) === worker) this.#forget(worker);
    for (const listener of this.#listeners) listener(worker);
    this.#topics.publish(ANY);
  }

  #forget(worker: PodWorker): void {
    const { context, store } = this.#parts;
    worker.close();
    this.#workers.delete(worker.uid);
    this.#leaving.delete(worker);
    this.#blocked.delete(worker);
    this.#judge.forget(worker);
    context.volumes.forgetPod(worker.uid);
    // Another pod may have been waiting for its UID.
    if (store.pod(worker.uid)) this.#follow([worker.uid]);
  }
}
