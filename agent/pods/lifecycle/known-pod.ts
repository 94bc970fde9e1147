/** What is known of one pod, as reports and the other pods read it. Only its worker changes it. */
import type { V1PodStatus } from "@kubernetes/client-node";
import { fullName, isFinalPhase, type Pod } from "../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../lib/problem.ts";
import { idleFields, type Refusal } from "../admission/needs.ts";
import { ADMITTED, type Verdict } from "../admission/verdicts.ts";
import { Containers } from "../containers/containers.ts";
import { StandIn } from "../containers/stand-in.ts";
import type { PodContext } from "../context.ts";
import type { CheckFailure } from "../health/checks.ts";
import type { ContainerMount } from "../mounts/mounts.ts";
import type { PodIdentity } from "./directory.ts";
import { Footprint } from "./footprint.ts";
import { FOUND, isListed, isWanted, killOf, type Presence } from "./presence.ts";
import type { Ending, FoundPod } from "./records.ts";

/** How much has been learnt of a pod since the agent started. It only ever grows. */
type Knowledge =
  /** The runtime has not been asked. */
  | "unchecked"
  /** It is known what the runtime has of it. */
  | "checked"
  /** That has been held against its spec, so it is known whether it has ended. */
  | "judged";

export abstract class KnownPod {
  readonly uid: string;
  protected readonly context: PodContext;
  protected readonly footprint: Footprint;
  protected abstract readonly runner: Containers | StandIn;
  protected presence: Presence = FOUND;
  protected knowledge: Knowledge = "unchecked";
  /** It outlasts the record and the sandbox, since the proof of the pod's absence may rest on its name. */
  #identity: PodIdentity | undefined;

  constructor(context: PodContext, found: FoundPod) {
    this.uid = found.uid;
    this.context = context;
    this.footprint = new Footprint(context, found, this);
  }

  /** The latest spec. It stays when the pod leaves its source, and is unset for an orphan. */
  get pod(): Pod | undefined {
    return this.presence.pod;
  }

  get identity(): PodIdentity | undefined {
    const known = this.pod?.metadata ?? this.footprint.record ?? this.runner.state.sandboxes[0];
    if (known) this.#identity = { uid: this.uid, name: known.name, namespace: known.namespace };
    return this.#identity;
  }

  get name(): string {
    return this.identity ? fullName({ metadata: this.identity }) : this.uid;
  }

  /** A source names it. */
  get listed(): boolean {
    return isListed(this.presence);
  }

  /** A source names it, and it is not being deleted. */
  get wanted(): boolean {
    return isWanted(this.presence);
  }

  get verdict(): Verdict {
    return "verdict" in this.presence ? this.presence.verdict : ADMITTED;
  }

  get refusal(): Refusal | undefined {
    return this.verdict.is === "refused" ? this.verdict.refusal : undefined;
  }

  /** Whether it has been on the node. */
  get present(): boolean {
    return this.footprint.exists;
  }

  get startTime(): number | undefined {
    return this.footprint.record?.startTime;
  }

  get ending(): Ending | undefined {
    const recorded = this.footprint.record?.ending;
    if (recorded) return recorded;
    const { phase, reason, message } = this.pod?.status ?? {};
    return isFinalPhase(phase) ? { phase, reason, message } : killOf(this.presence)?.ending;
  }

  /** Unset without a runtime. */
  get containers(): Containers | undefined {
    return this.runner instanceof Containers ? this.runner : undefined;
  }

  /** Without a runtime: what each container would get. */
  get preview(): Map<string, ContainerMount[]> | undefined {
    return this.runner instanceof StandIn ? this.runner.mounts : undefined;
  }

  /** Whether a container of it may be running. */
  get mayBeAlive(): boolean {
    return !!this.containers && (this.knowledge === "unchecked" || this.containers.mayRun);
  }

  /** Whether the room that it has may be free in a moment: it may have ended unseen, or is on its way out. */
  get mayFreeRoom(): boolean {
    return this.knowledge !== "judged" || !this.listed || this.ending !== undefined;
  }

  /** Unset until the runtime has been asked: a guess would make a running pod look new. */
  get status(): V1PodStatus | undefined {
    if (this.verdict.is === "undecided") return { phase: "Pending" };
    if (!this.pod || this.knowledge === "unchecked") return undefined;
    const ending = this.mayBeAlive ? undefined : this.ending;
    return this.runner.status(this.pod, { ending, startTime: this.startTime ?? Date.now() });
  }

  get warnings(): Problem[] {
    const { containers } = this;
    if (!containers || !this.wanted || this.ending) return [];
    // A report lists no ephemeral containers, so only this tells why one does not start.
    const stuck = (this.pod?.spec.ephemeralContainers ?? []).flatMap(({ name }) => {
      const waiting = containers.waiting(name);
      return waiting ? { reason: waiting.reason, message: `container "${name}": ${waiting.message}` } : [];
    });
    return [...containers.warnings, ...stuck];
  }

  get notes(): Problem[] {
    const { engine } = this.context;
    return this.pod && engine ? idleFields(this.pod, engine.abilities()) : [];
  }

  get failedChecks(): CheckFailure[] {
    return this.containers?.checks.failures ?? [];
  }
}
