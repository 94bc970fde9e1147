/** Gives each pod its verdict, and knows which verdicts are to be looked at again. */
import { isFinalPhase, type Pod } from "../../../lib/kubernetes/objects.ts";
import { asksForExtended } from "../../../lib/kubernetes/resources.ts";
import type { PodContext } from "../context.ts";
import type { KnownPod } from "../lifecycle/known-pod.ts";
import { type Admission, isFromCluster } from "./admission.ts";
import type { Refusal } from "./needs.ts";
import { ADMITTED, isForRoom, NodeReadings, restsOnNode, type Verdict } from "./verdicts.ts";

const AWAITS_NODE: Verdict = { is: "undecided", waitsFor: "the Node to be read from the API server" };
const AWAITS_ROOM: Verdict = { is: "undecided", waitsFor: "room that other pods may be about to free" };

export interface JudgeParts<Known> {
  context: PodContext;
  /** Unset without a runtime, where a pod takes nothing of the node. */
  admission?: Admission;
  pods(): Known[];
  /** Has the pod judged again. */
  rejudge(known: Known): void;
}

export class Judge<Known extends KnownPod> {
  readonly #parts: JudgeParts<Known>;
  readonly #nodeReadings: NodeReadings;
  readonly #refused = new Set<Known>();
  readonly #undecided = new Set<Known>();
  /** The pods whose room another pod waits to hear about. */
  readonly #awaited = new Set<Known>();

  constructor(parts: JudgeParts<Known>) {
    this.#parts = parts;
    this.#nodeReadings = new NodeReadings(parts.context.machine, () => this.reconsider());
  }

  /** The verdict on a pod's new spec. A refusal is told, unless it has been already. */
  verdictOn(known: Known, pod: Pod): Verdict {
    const verdict = this.#decide(known, pod);
    if (verdict.is === "refused" && verdict.refusal.message !== known.refusal?.message)
      this.#parts.context.events(pod)("Warning", verdict.refusal.reason, verdict.refusal.message);
    return verdict;
  }

  /** The pod has been given this verdict. */
  note(known: Known, verdict: Verdict): void {
    if (verdict.is === "refused") this.#refused.add(known);
    else this.#refused.delete(known);
    if (verdict.is === "undecided") this.#undecided.add(known);
    else this.#undecided.delete(known);
  }

  /** Something that verdicts rest on has changed. In a cluster a refusal is for good. */
  reconsider(): void {
    const { rejudge } = this.#parts;
    for (const known of [...this.#undecided]) if (known.wanted) rejudge(known);
    for (const known of [...this.#refused]) if (known.wanted && !isFromCluster(known.pod)) rejudge(known);
  }

  /** For a pod that has stopped for good. */
  freeRoomOf(known: Known): void {
    if (this.#parts.admission?.release(known.uid)) this.reconsider();
  }

  /** The pod may have changed. Once every awaited pod has freed its room or is known to keep it, the wait is over. */
  hearFrom(known: Known): void {
    if (!this.#awaited.has(known) || this.#mayYetFreeRoom(known)) return;
    this.#awaited.delete(known);
    if (this.#awaited.size === 0) this.reconsider();
  }

  forget(known: Known): void {
    this.#refused.delete(known);
    this.#undecided.delete(known);
    this.#awaited.delete(known);
  }

  #decide(known: Known, pod: Pod): Verdict {
    const { admission, context } = this.#parts;
    // The cluster is told of a refusal, and its controllers make another pod.
    if (isFromCluster(pod) && known.refusal) return known.verdict;
    if (!admission || pod.metadata.deletionTimestamp) return ADMITTED;
    const ended = known.ending !== undefined || isFinalPhase(pod.status?.phase);
    // A pod that has ended takes no room, unless it has left its source and come back, to run afresh.
    const cameBack = known.pod !== undefined && !known.listed;
    if (ended && !cameBack) return ADMITTED;
    const present = known.present || ended;
    const plugin = present || admission.holdsRoom(known.uid) ? undefined : context.engine?.devices.awaitedBy(pod);
    if (plugin) return { is: "undecided", waitsFor: `the device plugin for ${plugin} to register` };
    // Until the Node has been read, a resource that was put on it by hand would pass for one that the node lacks.
    if (!present && isFromCluster(pod) && !context.machine.nodeRead && asksForExtended(pod)) return AWAITS_NODE;
    const refusal = admission.admit(pod, { present });
    return refusal ? this.#weigh(refusal, known, pod) : ADMITTED;
  }

  /** A refusal stands only when the facts that it rests on are in. */
  #weigh(refusal: Refusal, known: Known, pod: Pod): Verdict {
    const { context, pods } = this.#parts;
    if (restsOnNode(refusal)) {
      // A static pod is tried again at each change, so for it the watch is soon enough.
      const isRead = isFromCluster(pod) ? this.#nodeReadings.isFreshFor(known) : context.machine.nodeRead;
      if (!isRead) return AWAITS_NODE;
    }
    const holders = isForRoom(refusal) ? pods().filter((other) => this.#mayYetFreeRoom(other)) : [];
    for (const holder of holders) this.#awaited.add(holder);
    return holders.length > 0 ? AWAITS_ROOM : { is: "refused", refusal };
  }

  #mayYetFreeRoom(known: Known): boolean {
    return known.mayFreeRoom && !!this.#parts.admission?.holdsRoom(known.uid);
  }
}
