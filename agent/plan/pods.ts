/** Steps the pods' lifecycle, with every step taken to succeed. */

import { nextPodStep } from "../pods/lifecycle/lifecycle.ts";
import type { PlannedOperation } from "./operation.ts";
import type { DryRunParts } from "./parts.ts";
import { type Rehearsed, rehearsed } from "./pod-facts.ts";
export class PodRehearsal {
  readonly pods: Rehearsed[];
  readonly #parts: DryRunParts;
  readonly #leaving: Rehearsed[];
  readonly #wantedNames: Set<string>;
  readonly #aliveAtFirst: Set<string>;
  readonly #record: (operation: PlannedOperation) => void;

  constructor(parts: DryRunParts, record: (operation: PlannedOperation) => void) {
    const uids = new Set([
      ...parts.found.keys(),
      ...(parts.running?.keys() ?? []),
      ...parts.store.list("Pod").map((pod) => pod.metadata.uid),
    ]);
    this.pods = [...uids].map((uid) => rehearsed(uid, parts));
    this.#parts = parts;
    this.#leaving = this.pods.filter((pod) => !pod.wanted);
    this.#wantedNames = new Set(this.pods.filter((pod) => pod.wanted).map((pod) => pod.name));
    this.#aliveAtFirst = new Set(this.pods.filter((pod) => pod.alive).map((pod) => pod.uid));
    this.#record = record;
  }

  /** Admits the pods that fit now. Returns whether there was any. */
  admit(): boolean {
    const { admission, volumes } = this.#parts;
    let progressed = false;
    for (const it of this.pods) {
      if (!it.pod || !it.wanted || it.admitted) continue;
      it.refusal = it.ended ? undefined : admission?.admit(it.pod, { present: it.hasDirectory });
      if (it.refusal) continue;
      it.admitted = true;
      if (!it.ended) volumes.setPod(it.pod);
      progressed = true;
    }
    return progressed;
  }

  /** Takes all steps that wait for no volume. Returns whether there was any. */
  advance(): boolean {
    let progressed = false;
    for (const it of this.pods) while (!it.refusal && this.#step(it)) progressed = true;
    return progressed;
  }

  /** A hostPath leaves no trace, so under a kubelet it counts as mounted for as long as its pod runs. */
  isDoneWithoutTrace({ op, plugin, podUid = "" }: PlannedOperation): boolean {
    const isKubelets = !this.#parts.found.get(podUid)?.mode;
    return op === "mount" && plugin === "kubernetes.io/host-path" && isKubelets && this.#aliveAtFirst.has(podUid);
  }

  #step(it: Rehearsed): boolean {
    const { config, volumes } = this.#parts;
    const { op } = this.#nextStep(it);
    const subject = { pod: it.name, podUid: it.uid };
    switch (op) {
      case "startPod": {
        const reason = it.alive ? "it differs from its spec" : "it is not running";
        this.#record({ op, ...subject, reason, actions: it.actions });
        it.actions = [];
        return true;
      }
      case "stopPod":
        this.#record({ op, ...subject, reason: this.#whyLeaving(it) });
        it.alive = false;
        it.inRuntime = it.wanted;
        return true;
      case "releaseVolumes":
        volumes.releasePod(it.uid);
        return true;
      case "removePodDir":
        this.#record({ op, ...subject, path: `${config.rootDir}/pods/${it.uid}`, reason: this.#whyLeaving(it) });
        it.hasDirectory = false;
        return true;
      default:
        return false;
    }
  }

  #nextStep(it: Rehearsed): ReturnType<typeof nextPodStep> {
    return nextPodStep({
      ...it,
      unproven: unprovenOf(it),
      keepVolumesWhenEnded: this.#parts.config.keepTerminatedPodVolumes,
      hasPredecessor: this.#leaving.some((other) => other.name === it.name && other.alive),
      hasActions: it.actions.length > 0,
      volumes: this.#parts.volumeView.stageOf(it.uid),
    });
  }

  #whyLeaving({ wanted, pod, name }: Rehearsed): string {
    if (wanted) return "it has ended";
    if (pod) return "it is being deleted";
    if (this.#wantedNames.has(name)) return "its spec has changed, so a new pod replaces it";
    return `no ${this.#parts.config.kubeconfig ? "source" : "manifest"} names it`;
  }
}

function unprovenOf({ unknowable, pod, absent }: Rehearsed): "end" | "absence" | undefined {
  if (unknowable) return "end";
  return pod || absent ? undefined : "absence";
}
