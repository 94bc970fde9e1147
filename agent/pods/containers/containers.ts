import type { V1PodStatus } from "@kubernetes/client-node";
import { readLog } from "../../../cri/log-file.ts";
import { type ContainerState, isAlive, mayRun, NOTHING, type PodState } from "../../../cri/state.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../lib/problem.ts";
import type { Engine, PodContext } from "../context.ts";
import { Checks, type ProbeCount } from "../health/checks.ts";
import { Probes } from "../health/probes.ts";
import type { ContainerMount } from "../mounts/mounts.ts";
import { podStatus, type StatusInputs, type Waiting } from "../status/status.ts";
import { isDue, latestRun, type PodActions, podActions, type Start } from "./actions.ts";
import { addressOf } from "./network.ts";
import type { ContainerParts } from "./parts.ts";
import { removePod, removeRun } from "./removal.ts";
import { Runs } from "./runs.ts";
import { BackOffs } from "./start/back-offs.ts";
import { unmappedHostPorts } from "./start/host-ports.ts";
import { Performer } from "./start/performer.ts";
import { dropSubPaths, type StopOrder, stopContainers, stopSandboxes } from "./stop.ts";

/** The containers of one pod, as its worker and its reports see them: what the runtime has, and what is to be done. */
export class Containers {
  readonly checks: Checks;
  /** What is wrong, and does not hold the pod up. */
  warnings: Problem[] = [];
  readonly #parts: ContainerParts;
  readonly #runs: Runs;
  readonly #probes: Probes;
  readonly #backOffs: BackOffs;
  readonly #performer: Performer;
  /** What the last look found. Unset for a pod that is to stop. */
  #actions: PodActions | undefined;
  /** When the last look decided on them. */
  #decidedAt = 0;
  /** The sandbox whose host ports have been looked into. */
  #portsChecked: string | undefined;

  constructor(context: PodContext, engine: Engine, uid: string, onChange: () => void) {
    this.checks = new Checks(onChange);
    this.#runs = new Runs(engine.runtime, uid);
    this.#parts = { context, engine, runs: this.#runs, checks: this.checks };
    this.#backOffs = new BackOffs(this.#runs, context.events);
    this.#performer = new Performer(this.#parts, this.#backOffs);
    this.#probes = new Probes({
      checks: this.checks,
      client: engine.runtime.client,
      events: context.events,
      addressOf: (state) => addressOf(state, context.machine.addresses),
      onChange,
    });
  }

  get state(): PodState {
    return this.#runs.state;
  }

  /** What each container got when this agent started it. */
  get mounts(): Map<string, ContainerMount[]> {
    return this.#performer.mounts;
  }

  /** Whether a process of the pod may exist, be it one that the runtime does not show. */
  get mayRun(): boolean {
    return isAlive(this.state) || this.#runs.mayHideTask || this.#runs.unstarted.length > 0;
  }

  get ending(): PodActions["ending"] {
    return this.#actions?.ending;
  }

  get hasActions(): boolean {
    return !!this.#actions && isDue(this.#actions, this.#backOffs.isDue);
  }

  /** When something next falls due, or what is shown changes. */
  get alarm(): number {
    return this.#backOffs.alarm(this.#starts, this.#decidedAt);
  }

  /** Whether a container is being held back, or something else is wrong. */
  get isTroubled(): boolean {
    if (this.warnings.length > 0 || this.checks.failures.length > 0) return true;
    return this.#starts.some((start) => this.#backOffs.waiting(start));
  }

  get #starts(): Start[] {
    return this.#actions?.start ?? [];
  }

  probeCounts(): ProbeCount[] {
    return this.checks.counts;
  }

  waiting = (name: string): Waiting | undefined => {
    const start = this.#starts.find(({ container }) => container.name === name);
    return start && this.#backOffs.waiting(start);
  };

  status(pod: Pod, rest: Pick<StatusInputs, "ending" | "startTime">): V1PodStatus {
    const { context, engine } = this.#parts;
    const { info } = engine.runtime;
    const { sandboxes, containers } = this.#runs.last;
    const counts = ({ name, state }: ContainerState): boolean =>
      state !== "running" || !this.#performer.inPostStart.has(name);
    return podStatus(pod, {
      ...rest,
      state: { sandboxes, containers: containers.filter(counts) },
      health: this.#probes.health,
      waiting: this.waiting,
      message: (run) => this.#runs.messageOf(run),
      nodeAddresses: context.machine.addresses,
      runtimeName: info?.name ?? "cri",
      recursiveReadOnly: (info?.recursiveReadOnly.length ?? 0) > 0,
      now: Date.now(),
    });
  }

  /** Whether each of the pod's app containers was last seen to have succeeded. */
  haveSucceeded({ spec }: Pod): boolean {
    const runs = spec.containers.map(({ name }) => latestRun(this.#runs.last, name));
    return runs.every((run) => run?.state === "exited" && run.exitCode === 0);
  }

  /** The last lines that a container has logged. */
  async logOf(name: string): Promise<string> {
    const run = latestRun(this.#runs.last, name);
    let text = "";
    if (run?.logPath) for await (const chunk of readLog(run.logPath, { tailLines: 10 })) text += chunk;
    return text;
  }

  /** Brings the picture up to date. With `proof`, or if nothing is known yet, the runtime is asked. */
  async look(
    pod: Pod | undefined,
    { proof, terminating }: { proof: boolean; terminating: boolean },
  ): Promise<PodState> {
    const state = await this.#runs.look({ proof });
    // No successor may start beside a lost task. A stop sees to it after the containers that CRI does show.
    if (!terminating) await this.#runs.endLostTasks(state);
    this.#probes.follow(pod, state, { terminating });
    this.#decidedAt = Date.now();
    if (!pod || terminating) {
      this.#actions = undefined;
      return state;
    }
    this.#actions = podActions(pod, state, {
      health: this.#probes.health,
      wasKilled: (run) => !!this.#runs.notesOn(run).killed,
      maxRestartPauseMs: this.#parts.context.config.maxRestartPauseMs,
    });
    this.#backOffs.tell(pod, this.#starts, state);
    await this.#checkHostPorts(pod, state);
    return state;
  }

  async #checkHostPorts(pod: Pod, { sandboxes: [sandbox] }: PodState): Promise<void> {
    const { context, engine } = this.#parts;
    if (!sandbox?.ready || sandbox.id === this.#portsChecked) return;
    this.#portsChecked = sandbox.id;
    this.warnings = [];
    const problem = await unmappedHostPorts(pod, sandbox, engine.runtime.network);
    if (!problem) return;
    this.warnings = [problem];
    context.events(pod)("Warning", problem.reason, problem.message);
  }

  /** Carries out the actions that the last look found. Tells whether the picture of the pod is still true. */
  async act(pod: Pod, rank: number, signal: AbortSignal): Promise<boolean> {
    return !!this.#actions && this.#performer.perform(this.#actions, { pod, rank, signal });
  }

  /** Stops everything, and makes sure of it. */
  async stop(pod: Pod | undefined, order: StopOrder, signal: AbortSignal): Promise<void> {
    const { since, reason, graceSeconds, leaving } = order;
    const context = { ...this.#parts, pod, signal };
    let unbinding: Promise<void> | undefined;
    const stopAndLook = async (): Promise<PodState> => {
      const { sandboxes, containers } = this.state;
      const kills = containers.filter(mayRun).map((container) => ({ container, reason, graceSeconds }));
      await stopContainers(kills, context, since);
      if (leaving) unbinding = dropSubPaths(context);
      await stopSandboxes(sandboxes, context);
      return this.look(pod, { proof: true, terminating: true });
    };
    const state = await context.engine.runtime.whileStopping(this.#runs.uid, stopAndLook).finally(() => unbinding);
    await this.#runs.endLostTasks(state);
    if (isAlive(state)) throw new Error("the runtime still shows the pod as running");
    if (!leaving) await this.#removeUnstarted();
  }

  /** The runtime refuses to remove a container while it starts, so this proves that no task is about to show. */
  async #removeUnstarted(): Promise<void> {
    const { unstarted } = this.#runs;
    for (const run of unstarted) await removeRun(run, this.#parts);
    if (unstarted.length > 0) await this.#runs.look({ proof: true });
  }

  /** Has the runtime forget a pod that has been stopped. */
  removeAll(): Promise<void> {
    return removePod(this.#parts);
  }

  /** Something that starting needs has changed. */
  retryNow(): void {
    this.#backOffs.retryNow();
  }

  /** Forgets the pod's past, since it starts afresh or has gone. */
  reset(): void {
    this.#runs.last = NOTHING;
    this.#backOffs.clear();
    this.checks.clear();
    this.warnings = [];
    this.#probes.follow(undefined, NOTHING, { terminating: true });
  }
}
