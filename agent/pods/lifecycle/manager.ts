import { Topics } from "../../../lib/async/signals.ts";
import { fullName, isFinalPhase, type Pod } from "../../../lib/kubernetes/objects.ts";
import { asksForExtended } from "../../../lib/kubernetes/resources.ts";
import { immutablePart } from "../../sources/manifests/pod-uid.ts";
import type { Entry } from "../../sources/source.ts";
import type { ObjectStore } from "../../sources/store.ts";
import { type Admission, isFromCluster } from "../admission/admission.ts";
import type { Refusal } from "../admission/needs.ts";
import { ADMITTED, isForRoom, NodeReadings, restsOnNode, type Verdict } from "../admission/verdicts.ts";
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
const AWAITS_NODE: Verdict = { is: "undecided", waitsFor: "the Node to be read from the API server" };

const podsAmong = (entries: Entry[]): string[] =>
  entries.flatMap((entry) => (entry.kind === "Pod" ? entry.object.metadata.uid : []));

export { isFromCluster };

/** Keeps one worker for each pod that a source names, or that has left traces on the node. */
export class PodManager {
  readonly #parts: PodManagerParts;
  readonly #workers = new Map<string, PodWorker>();
  /** Workers whose pod is on its way out. Only they can be another's predecessor. */
  readonly #leaving = new Set<PodWorker>();
  readonly #refused = new Set<PodWorker>();
  readonly #undecided = new Set<PodWorker>();
  readonly #nodeReadings: NodeReadings;
  /** The pods whose room another pod waits to hear about. */
  readonly #awaited = new Set<PodWorker>();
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
    this.#nodeReadings = new NodeReadings(parts.context.machine, () => this.readmit());
    this.#neighbours = {
      // A pod that was seen to leave a readable source has gone. One that was only found on the node may be in any.
      isAbsenceProven: ({ pod, identity }) =>
        isFromCluster(pod) ||
        parts.store.provesAbsence(identity) ||
        (!!pod && parts.store.coverageFor(identity) === "partial"),
      hasPredecessor: (worker) => {
        const has = [...this.#leaving].some(
          (other) => other !== worker && other.name === worker.name && other.mayBeAlive,
        );
        if (has) this.#blocked.add(worker);
        return has;
      },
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
    for (const worker of [...this.#undecided]) if (worker.wanted) this.#update(worker, worker.pod);
    for (const worker of [...this.#refused])
      if (worker.wanted && !isFromCluster(worker.pod)) this.#update(worker, worker.pod);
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
    const verdict = pod ? this.#judge(worker, pod) : ADMITTED;
    const refusal = verdict.is === "refused" ? verdict.refusal : undefined;
    if (pod && refusal && refusal.message !== worker.refusal?.message)
      this.#parts.context.events(pod)("Warning", refusal.reason, refusal.message);
    const isNew = !worker.present && (!worker.pod || worker.verdict.is === "undecided");
    worker.update(pod, verdict);
    const arrives = pod && isNew && verdict.is === "admitted" && worker.wanted && !worker.ending;
    if (arrives) this.#onArrival?.(pod);
    for (const [set, member] of [
      [this.#refused, !!refusal],
      [this.#undecided, verdict.is === "undecided"],
      [this.#leaving, !worker.wanted],
    ] as const) {
      if (member) set.add(worker);
      else set.delete(worker);
    }
  }

  #judge(worker: PodWorker, pod: Pod): Verdict {
    const { admission, context } = this.#parts;
    // The cluster is told of a refusal, and its controllers make another pod.
    if (isFromCluster(pod) && worker.refusal) return worker.verdict;
    if (!admission || pod.metadata.deletionTimestamp) return ADMITTED;
    const ended = worker.ending !== undefined || isFinalPhase(pod.status?.phase);
    // A pod that has ended takes no room, unless it has left its source and come back, to run afresh.
    const cameBack = worker.pod !== undefined && !worker.listed;
    if (ended && !cameBack) return ADMITTED;
    const present = worker.present || ended;
    const plugin = present || admission.holdsRoom(worker.uid) ? undefined : context.engine?.devices.awaitedBy(pod);
    if (plugin) return { is: "undecided", waitsFor: `the device plugin for ${plugin} to register` };
    // Until the Node has been read, a resource that was put on it by hand would pass for one that the node lacks.
    if (!present && isFromCluster(pod) && !context.machine.nodeRead && asksForExtended(pod)) return AWAITS_NODE;
    const refusal = admission.admit(pod, { present });
    return refusal ? this.#weigh(refusal, worker, pod) : ADMITTED;
  }

  /** A refusal stands only when the facts that it rests on are in. */
  #weigh(refusal: Refusal, worker: PodWorker, pod: Pod): Verdict {
    if (restsOnNode(refusal)) {
      // A static pod is tried again at each change, so for it the watch is soon enough.
      const known = isFromCluster(pod) ? this.#nodeReadings.isFreshFor(worker) : this.#parts.context.machine.nodeRead;
      if (!known) return AWAITS_NODE;
    }
    const holders = isForRoom(refusal)
      ? this.workers.filter((it) => it.mayFreeRoom && this.#parts.admission?.holdsRoom(it.uid))
      : [];
    for (const holder of holders) this.#awaited.add(holder);
    if (holders.length > 0) return { is: "undecided", waitsFor: "room that other pods may be about to free" };
    return { is: "refused", refusal };
  }

  #changed(worker: PodWorker): void {
    const { admission, context, store } = this.#parts;
    if ((!worker.wanted || worker.ending) && !worker.mayBeAlive) {
      if (admission?.release(worker.uid)) this.readmit();
      for (const blocked of this.#blocked) blocked.wake();
      this.#blocked.clear();
    }
    if (this.#awaited.has(worker) && !(worker.mayFreeRoom && admission?.holdsRoom(worker.uid))) {
      this.#awaited.delete(worker);
      if (this.#awaited.size === 0) this.readmit();
    }
    if (worker.step.op === "forget" && !worker.listed && this.#workers.get(worker.uid) === worker) {
      worker.close();
      this.#workers.delete(worker.uid);
      for (const set of [this.#leaving, this.#refused, this.#undecided, this.#awaited, this.#blocked])
        set.delete(worker);
      context.volumes.forgetPod(worker.uid);
      if (store.pod(worker.uid)) this.#follow([worker.uid]);
    }
    for (const listener of this.#listeners) listener(worker);
    this.#topics.publish(ANY);
  }

  /** The worker of the pod with this name. Of several, the one that is wanted. */
  find(namespace: string, name: string): PodWorker | undefined {
    const matching = this.workers.filter((worker) => worker.name === fullName({ metadata: { namespace, name } }));
    return matching.find((worker) => worker.wanted) ?? matching[0];
  }
}
