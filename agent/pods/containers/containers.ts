import { basename, dirname, join } from "node:path";
import type { V1PodStatus } from "@kubernetes/client-node";
import { hostPorts } from "../../../cri/configs.ts";
import { unlessGone } from "../../../cri/error.ts";
import { readLog } from "../../../cri/log-file.ts";
import { endLostTask, mayHaveLostTask } from "../../../cri/lost-tasks.ts";
import { type ContainerState, hasDoubtfulStart, isAlive, isRun, NOTHING, type PodState } from "../../../cri/state.ts";
import { type Backoff, pauseAfter } from "../../../lib/async/clock.ts";
import { messageOf, reasonOf } from "../../../lib/errors.ts";
import { allContainers, type Pod } from "../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../lib/problem.ts";
import { namesIn } from "../../../lib/records.ts";
import { PENDING } from "../../sources/objects.ts";
import type { Engine, PodContext } from "../context.ts";
import { Checks, type ProbeCount } from "../health/checks.ts";
import { runHook } from "../health/handlers.ts";
import { Probes } from "../health/probes.ts";
import { logLinkOf } from "../lifecycle/directory.ts";
import { type ContainerMount, usesSubPath } from "../mounts/mounts.ts";
import { podStatus, type StatusInputs, type Waiting } from "../status/status.ts";
import { isDue, latestRun, type PodActions, podActions, type Start } from "./actions.ts";
import { terminationMessage } from "./messages.ts";
import { podLabel, pullBackOffMessage, tellCrashBackOff, tellFailedStart, tellPullBackOff } from "./start-events.ts";
import { addressesOf, type Started, Starter } from "./starter.ts";
import { type StopContext, type StopOrder, stopContainers, stopPod } from "./stop.ts";

/** The kubelet's, for pulls. Other failures are mostly mended by a change that ends the wait anyway. */
const PULL_BACKOFF: Backoff = { firstMs: 10_000, longestMs: 300_000 };
const START_BACKOFF: Backoff = { firstMs: 1000, longestMs: 15_000 };
/** How long a failed pull shows as ErrImagePull before it shows as ImagePullBackOff. */
const PULL_ERROR_SHOWN_MS = 3000;

interface Failure extends Waiting {
  count: number;
  at: number;
  retryAt: number;
  backOffTold?: boolean;
}

const isPullBackOff = ({ reason, at }: Failure): boolean =>
  reason === "ErrImagePull" && Date.now() >= at + PULL_ERROR_SHOWN_MS;

/** The containers of one pod: what the runtime has, what is to be done, and doing it. */
export class Containers {
  /** What each container got when this agent started it. */
  readonly mounts = new Map<string, ContainerMount[]>();
  readonly checks: Checks;
  /** What is wrong, and does not hold the pod up. */
  warnings: Problem[] = [];
  /** The last state with anything in it. A pod's final status is told after the runtime has forgotten it. */
  #last: PodState = NOTHING;
  #actions: PodActions | undefined;
  readonly #context: PodContext;
  readonly #engine: Engine;
  readonly #uid: string;
  readonly #probes: Probes;
  readonly #failures = new Map<string, Failure>();
  readonly #messages = new Map<string, string>();
  readonly #killed = new Set<string>();
  /** Runs that are known to have no task. */
  readonly #taskless = new Set<string>();
  /** The runs whose crash back-off has been told. */
  readonly #backedOff = new Set<string>();
  /** The sandbox whose host ports have been looked into. */
  #portsChecked: string | undefined;
  /** The sandbox for which the pod's limits have been set. */
  #limited: string | undefined;
  #label = "";
  readonly #hooked = new Set<string>();
  /** Containers whose postStart hook has not returned yet. They do not count as started. */
  readonly #starting = new Set<string>();

  constructor(context: PodContext, engine: Engine, uid: string, onChange: () => void) {
    this.#context = context;
    this.#engine = engine;
    this.#uid = uid;
    this.checks = new Checks(onChange);
    this.#probes = new Probes({
      checks: this.checks,
      client: engine.runtime.client,
      events: context.events,
      addressOf: (state) => this.#address(state),
      onChange,
    });
  }

  get state(): PodState {
    return this.#engine.runtime.stateOf(this.#uid) ?? NOTHING;
  }

  #address(state: PodState): string {
    return addressesOf(undefined, state, this.#context.machine.addresses)[0] ?? "";
  }

  /** Brings the picture up to date. With `proof`, or if nothing is known yet, the runtime is asked. */
  async look(
    pod: Pod | undefined,
    { proof, terminating }: { proof: boolean; terminating: boolean },
  ): Promise<PodState> {
    const { runtime } = this.#engine;
    const state = (proof ? undefined : runtime.stateOf(this.#uid)) ?? (await runtime.observe(this.#uid));
    if (state.sandboxes.length > 0) this.#last = state;
    for (const run of state.containers) {
      if (run.state === "exited" && !this.#messages.has(run.id))
        this.#messages.set(run.id, await terminationMessage(run).catch(() => ""));
    }
    // No successor may start beside a lost task. A stop sees to it after the containers that CRI does show.
    if (!terminating) await this.#endLostTasks(state);
    this.#probes.follow(pod, state, { terminating });
    const inputs = {
      health: this.#probes.health,
      wasKilled: ({ id }: ContainerState) => this.#killed.has(id),
      maxRestartPauseMs: this.#context.config.maxRestartPauseMs,
    };
    this.#actions = pod && !terminating ? podActions(pod, state, inputs) : undefined;
    if (pod && !terminating) {
      this.#label = podLabel(pod);
      this.#tellBackOffs(pod, state);
      await this.#checkHostPorts(pod, state);
    }
    return state;
  }

  async #endLostTasks({ containers }: PodState): Promise<void> {
    for (const { id } of containers.filter(mayHaveLostTask)) {
      if (this.#taskless.has(id)) continue;
      await endLostTask(this.#engine.runtime.client, id);
      this.#taskless.add(id);
    }
  }

  /** Whether a process of the pod may exist, be it one that the runtime does not show. */
  get mayRun(): boolean {
    return (
      isAlive(this.state) || this.state.containers.some((run) => mayHaveLostTask(run) && !this.#taskless.has(run.id))
    );
  }

  #tellBackOffs(pod: Pod, state: PodState): void {
    for (const { container, notBefore } of this.#actions?.start ?? []) {
      const tell = this.#context.events(pod, container.name);
      const run = latestRun(state, container.name);
      if (run && notBefore > Date.now() && !this.#backedOff.has(run.id)) {
        this.#backedOff.add(run.id);
        tellCrashBackOff(tell, pod, container.name);
      }
      const failure = this.#failures.get(container.name);
      if (failure && isPullBackOff(failure) && !failure.backOffTold) {
        failure.backOffTold = true;
        tellPullBackOff(tell, container.image ?? "");
      }
    }
  }

  /** Without a plugin for them, the runtime drops a sandbox's host ports and says nothing. */
  async #checkHostPorts(pod: Pod, { sandboxes: [sandbox] }: PodState): Promise<void> {
    if (!sandbox?.ready || sandbox.id === this.#portsChecked) return;
    this.#portsChecked = sandbox.id;
    this.warnings = [];
    const ports = sandbox.hostNetwork ? [] : hostPorts(pod).map(({ hostPort, protocol }) => `${hostPort}/${protocol}`);
    if (ports.length === 0 || (await this.#engine.runtime.network.mapsPorts()) !== false) return;
    const reason = "HostPortNotMapped";
    const message = `hostPort ${ports.join(", ")} has no effect, unless the network plugin serves it by itself: no plugin in the runtime's CNI config has the capability portMappings. Add portmap there, and make the pod anew`;
    this.warnings = [{ reason, message }];
    this.#context.events(pod)("Warning", reason, message);
  }

  probeCounts(): ProbeCount[] {
    return this.checks.counts;
  }

  get ending(): PodActions["ending"] {
    return this.#actions?.ending;
  }

  #startsAt({ container, notBefore }: Start): number {
    return Math.max(notBefore, this.#failures.get(container.name)?.retryAt ?? 0);
  }

  get hasActions(): boolean {
    return !!this.#actions && isDue(this.#actions, (start) => this.#startsAt(start) <= Date.now());
  }

  /** When something next falls due, or what is shown changes. */
  get alarm(): number {
    const shown = [...this.#failures.values()].map(({ at }) => at + PULL_ERROR_SHOWN_MS);
    return Math.min(
      ...[...(this.#actions?.start ?? []).map((start) => this.#startsAt(start)), ...shown].filter(
        (at) => at > Date.now(),
      ),
    );
  }

  /** Whether a container is being held back, or something else is wrong. */
  get isTroubled(): boolean {
    if (this.warnings.length > 0 || this.checks.failures.length > 0) return true;
    return (this.#actions?.start ?? []).some(({ container }) => this.waiting(container.name));
  }

  /** Something that starting needs has changed. */
  retryNow(): void {
    for (const failure of this.#failures.values()) failure.retryAt = 0;
  }

  waiting = (name: string): Waiting | undefined => {
    const start = this.#actions?.start.find(({ container }) => container.name === name);
    const failure = this.#failures.get(name);
    if (start && start.notBefore > Date.now()) {
      const seconds = Math.round((start.notBefore - (latestRun(this.#last, name)?.finishedAt ?? 0)) / 1000);
      return {
        reason: "CrashLoopBackOff",
        message: `back-off ${seconds}s restarting failed container=${name} pod=${this.#label}`,
      };
    }
    if (!start || !failure || failure.reason === PENDING) return undefined;
    const { reason, message } = failure;
    if (!isPullBackOff(failure)) return { reason, message };
    const image = start.container.image ?? "";
    const cause = message.replace(`Failed to pull image "${image}": `, "");
    return { reason: "ImagePullBackOff", message: `${pullBackOffMessage(image)}: ErrImagePull: ${cause}` };
  };

  status(pod: Pod, rest: Pick<StatusInputs, "ending" | "startTime">): V1PodStatus {
    const { info } = this.#engine.runtime;
    const containers = this.#last.containers.filter(
      ({ name, state }) => !(state === "running" && this.#starting.has(name)),
    );
    return podStatus(pod, {
      ...rest,
      state: { ...this.#last, containers },
      health: this.#probes.health,
      waiting: this.waiting,
      message: ({ id }) => this.#messages.get(id),
      nodeAddresses: this.#context.machine.addresses,
      runtimeName: info?.name ?? "cri",
      recursiveReadOnly: (info?.recursiveReadOnly.length ?? 0) > 0,
      now: Date.now(),
    });
  }

  /** Whether each of the pod's app containers was last seen to have succeeded. */
  haveSucceeded({ spec }: Pod): boolean {
    const runs = spec.containers.map(({ name }) => latestRun(this.#last, name));
    return runs.every((run) => run?.state === "exited" && run.exitCode === 0);
  }

  /** The last lines that a container has logged. */
  async logOf(name: string): Promise<string> {
    const run = latestRun(this.#last, name);
    let text = "";
    if (run?.logPath) for await (const chunk of readLog(run.logPath, { tailLines: 10 })) text += chunk;
    return text;
  }

  #stopContext(pod: Pod | undefined, signal: AbortSignal): StopContext {
    const tell: StopContext["tell"] = (container) => (pod ? this.#context.events(pod, container) : () => {});
    return {
      client: this.#engine.runtime.client,
      address: this.#address(this.state),
      tell,
      hooked: this.#hooked,
      checks: this.checks,
      signal,
    };
  }

  /**
   * Carries out the actions that the last look found. Tells whether the picture of the pod is still true: it is if
   * all that happened is that a sandbox or containers started.
   */
  async act(pod: Pod, rank: number, signal: AbortSignal): Promise<boolean> {
    const actions = this.#actions;
    const { runtime } = this.#engine;
    const { state } = this;
    const [sandbox] = state.sandboxes;
    if (!actions) return false;
    const { kill, stopSandboxes, remove, removeSandboxes } = actions;
    const onlyStarts = [kill, stopSandboxes, remove, removeSandboxes].every((list) => list.length === 0);
    const needsSandbox = !!actions.createSandbox || !sandbox;
    if (needsSandbox && !pod.spec.hostNetwork) await runtime.network.pass(this.#uid);
    if (!onlyStarts) await this.#makeWay(pod, actions, signal);

    const starter = new Starter(this.#context, this.#engine, { pod, rank, signal });
    if (needsSandbox) {
      // Its containers come in the next turn, when its address is known.
      const sandboxId = await starter.sandbox(actions.createSandbox?.attempt ?? 0);
      await runtime.include(this.#uid, { sandboxId });
      return onlyStarts;
    }
    // Not with the sandbox's start: an agent that was killed in between would leave the pod without limits for good.
    if (this.#limited !== sandbox.id && !state.containers.some((run) => run.sandboxId === sandbox.id)) {
      await starter.limitPod();
      this.#limited = sandbox.id;
    }
    const pictured = await this.#startDue(
      pod,
      actions.start,
      (start) => starter.container(start, state, sandbox),
      signal,
    );
    // An old run that will not go must not keep a container from restarting, so these come last.
    for (const run of remove.filter(isRun)) await this.#remove(run);
    for (const { id } of removeSandboxes)
      await runtime.client.call("RemovePodSandbox", { podSandboxId: id }).catch(unlessGone);
    return pictured && onlyStarts;
  }

  async #makeWay(pod: Pod, actions: PodActions, signal: AbortSignal): Promise<void> {
    const { client } = this.#engine.runtime;
    for (const { container } of actions.kill) this.#killed.add(container.id);
    await stopContainers(actions.kill, this.#stopContext(pod, signal));
    if (actions.stopSandboxes.length > 0)
      this.#context.events(pod)("Normal", "SandboxChanged", "Pod sandbox changed, it will be killed and re-created.");
    for (const { id } of actions.stopSandboxes)
      await client.call("StopPodSandbox", { podSandboxId: id }).catch(unlessGone);
    // What is left of a start holds the name that the next one needs.
    for (const run of actions.remove) if (!isRun(run)) await this.#remove(run);
  }

  /** A container that fails to start does not hold up the others. Tells whether all are in the picture of the pod. */
  async #startDue(
    pod: Pod,
    starts: Start[],
    run: (start: Start) => Promise<Started | undefined>,
    signal: AbortSignal,
  ): Promise<boolean> {
    let pictured = true;
    for (const start of starts.filter((it) => this.#startsAt(it) <= Date.now())) {
      const { name, lifecycle } = start.container;
      try {
        signal.throwIfAborted();
        if (lifecycle?.postStart) this.#starting.add(name);
        const started = await run(start);
        this.#failures.delete(name);
        if (!started) return false;
        this.mounts.set(name, started.mounts);
        if (lifecycle?.postStart) {
          pictured = false;
          await this.#postStart(pod, start, started.containerId, signal);
        } else if (!(await this.#engine.runtime.include(this.#uid, started).catch(() => undefined))) pictured = false;
      } catch (error) {
        if (signal.aborted) return false;
        pictured = false;
        this.#fail(pod, name, error);
      } finally {
        this.#starting.delete(name);
      }
    }
    return pictured;
  }

  #fail(pod: Pod, name: string, error: unknown): void {
    const [reason, message] = [reasonOf(error, "CreateContainerError"), messageOf(error)];
    const count = (this.#failures.get(name)?.count ?? 0) + 1;
    const pause = pauseAfter(count, reason === "ErrImagePull" ? PULL_BACKOFF : START_BACKOFF);
    this.#failures.set(name, { reason, message, count, at: Date.now(), retryAt: Date.now() + pause });
    if (reason !== PENDING) tellFailedStart(this.#context.events(pod, name), { reason, message });
  }

  async #postStart(pod: Pod, { container }: Start, containerId: string, signal: AbortSignal): Promise<void> {
    const hook = container.lifecycle?.postStart;
    if (!hook) return;
    const { runtime } = this.#engine;
    try {
      await runHook(
        hook,
        { client: runtime.client, containerId, address: this.#address(this.state), ports: container.ports ?? [] },
        signal,
      );
      this.checks.passed(container.name, "postStart");
    } catch (error) {
      if (signal.aborted) return;
      this.checks.failed(container.name, "postStart", messageOf(error));
      this.#context.events(pod, container.name)(
        "Warning",
        "FailedPostStartHook",
        `PostStartHook failed: ${messageOf(error)}`,
      );
      const runs = (await runtime.observe(this.#uid)).containers.filter(({ id }) => id === containerId);
      await stopContainers(
        runs.map((run) => ({ container: run, reason: "its postStart hook failed", event: "FailedPostStartHook" })),
        this.#stopContext(pod, signal),
      );
    }
  }

  /** Stops everything, and makes sure of it. */
  async stop(pod: Pod | undefined, order: StopOrder, signal: AbortSignal): Promise<void> {
    let unbinding: Promise<void> | undefined;
    const stop = async (): Promise<PodState> => {
      await stopPod(this.state, order, this.#stopContext(pod, signal), () => {
        if (order.leaving) unbinding = this.#dropSubPaths(pod);
      });
      return this.look(pod, { proof: true, terminating: true });
    };
    const state = await this.#engine.runtime.whileStopping(this.#uid, stop).finally(() => unbinding);
    await this.#endLostTasks(state);
    if (isAlive(state)) throw new Error("the runtime still shows the pod as running");
  }

  /**
   * A subPath bind holds no data and serves only to start a container, but each slows the runtime down as it stops the
   * sandbox. One that will not go now is left to the volume manager.
   */
  async #dropSubPaths(pod: Pod | undefined): Promise<void> {
    const { host } = this.#context;
    if (pod && allContainers(pod).some(usesSubPath) && !hasDoubtfulStart(this.state))
      await host.unmountAll(host.layout.pod(this.#uid, "volume-subpaths")).catch(() => {});
  }

  /** Has the runtime forget a pod that has been stopped. */
  async removeAll(): Promise<void> {
    const { sandboxes, containers } = this.state;
    await Promise.all(containers.map((run) => this.#removeLogLink(run)));
    // Removing a sandbox removes its containers.
    for (const { id } of sandboxes)
      await this.#engine.runtime.client.call("RemovePodSandbox", { podSandboxId: id }).catch(unlessGone);
  }

  async #removeLogLink(run: ContainerState): Promise<void> {
    const [sandbox] = this.state.sandboxes;
    if (sandbox)
      await this.#context.host.removeIfEmpty(
        logLinkOf(this.#context.config.podLogsDir, { ...sandbox, uid: this.#uid }, run),
      );
  }

  async #remove(run: ContainerState): Promise<void> {
    const { host } = this.#context;
    await this.#engine.runtime.client.call("RemoveContainer", { containerId: run.id }).catch(unlessGone);
    const logs = run.logPath
      ? namesIn(dirname(run.logPath)).filter((name) => name.startsWith(basename(run.logPath)))
      : [];
    for (const name of logs) await host.removeTree(join(dirname(run.logPath), name));
    if (run.messageFile?.startsWith(host.layout.pod(this.#uid, "containers"))) await host.removeTree(run.messageFile);
    await this.#removeLogLink(run);
    this.#messages.delete(run.id);
    this.#hooked.delete(run.id);
    this.#killed.delete(run.id);
    this.#taskless.delete(run.id);
    this.#backedOff.delete(run.id);
  }

  /** Forgets the pod's past, since it starts afresh or has gone. */
  reset(): void {
    this.#last = NOTHING;
    this.#failures.clear();
    this.checks.clear();
    this.warnings = [];
    this.#probes.follow(undefined, NOTHING, { terminating: true });
  }
}
