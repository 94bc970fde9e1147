/** Carries out what `podActions` has decided for one pod. */
import type { V1Container, V1LifecycleHandler } from "@kubernetes/client-node";
import { isRun, type PodState, type SandboxState } from "../../../../cri/state.ts";
import { messageOf } from "../../../../lib/errors.ts";
import type { Pod } from "../../../../lib/kubernetes/objects.ts";
import { runHook } from "../../health/handlers.ts";
import type { ContainerMount } from "../../mounts/mounts.ts";
import type { PodActions, Start } from "../actions.ts";
import { addressOf } from "../network.ts";
import type { ContainerParts } from "../parts.ts";
import { removeRun, removeSandboxes } from "../removal.ts";
import { stopContainers, stopSandboxes } from "../stop.ts";
import type { BackOffs } from "./back-offs.ts";
import { type Occasion, type Started, Starter } from "./starter.ts";

const onlyStarts = (actions: PodActions): boolean =>
  [actions.kill, actions.stopSandboxes, actions.remove, actions.removeSandboxes].every((list) => list.length === 0);

export class Performer {
  /** What each container got when this agent started it. */
  readonly mounts = new Map<string, ContainerMount[]>();
  /** Containers whose postStart hook has not returned yet. They do not count as started. */
  readonly inPostStart = new Set<string>();
  readonly #parts: ContainerParts;
  readonly #backOffs: BackOffs;
  /** The sandbox for which the pod's limits have been set. */
  #limited: string | undefined;

  constructor(parts: ContainerParts, backOffs: BackOffs) {
    this.#parts = parts;
    this.#backOffs = backOffs;
  }

  /** Tells whether the picture of the pod is still true: it is if all that happened is that things started. */
  async perform(actions: PodActions, occasion: Occasion): Promise<boolean> {
    const { context, engine, runs } = this.#parts;
    const { state } = runs;
    const sandbox = actions.createSandbox ? undefined : state.sandboxes[0];
    if (!sandbox && !occasion.pod.spec.hostNetwork) await engine.runtime.network.pass(runs.uid);
    if (!onlyStarts(actions)) await this.#makeWay(actions, occasion);

    const starter = new Starter(context, engine, occasion);
    if (!sandbox) {
      // Its containers come in the next turn, when its address is known.
      const sandboxId = await starter.sandbox(actions.createSandbox?.attempt ?? 0);
      await engine.runtime.include(runs.uid, { sandboxId });
      return onlyStarts(actions);
    }
    await this.#limitOnce(starter, sandbox, state);
    const pictured = await this.#startDue(actions.start, (start) => starter.container(start, state, sandbox), occasion);
    // An old run that will not go must not keep a container from restarting, so these come last.
    for (const run of actions.remove.filter(isRun)) await removeRun(run, this.#parts);
    await removeSandboxes(actions.removeSandboxes, this.#parts);
    return pictured && onlyStarts(actions);
  }

  async #makeWay(actions: PodActions, { pod, signal }: Occasion): Promise<void> {
    const { context, runs } = this.#parts;
    for (const { container } of actions.kill) runs.notesOn(container).killed = true;
    await stopContainers(actions.kill, { ...this.#parts, pod, signal });
    if (actions.stopSandboxes.length > 0)
      context.events(pod)("Normal", "SandboxChanged", "Pod sandbox changed, it will be killed and re-created.");
    await stopSandboxes(actions.stopSandboxes, this.#parts);
    // What is left of a start holds the name that the next one needs.
    for (const run of actions.remove) if (!isRun(run)) await removeRun(run, this.#parts);
  }

  /** Not with the sandbox's start: an agent that was killed in between would leave the pod without limits for good. */
  async #limitOnce(starter: Starter, sandbox: SandboxState, state: PodState): Promise<void> {
    if (this.#limited === sandbox.id || state.containers.some((run) => run.sandboxId === sandbox.id)) return;
    await starter.limitPod();
    this.#limited = sandbox.id;
  }

  /** A container that fails to start does not hold up the others. Tells whether all are in the picture of the pod. */
  async #startDue(
    starts: Start[],
    run: (start: Start) => Promise<Started | undefined>,
    { pod, signal }: Occasion,
  ): Promise<boolean> {
    let pictured = true;
    for (const start of starts.filter(this.#backOffs.isDue)) {
      const { container } = start;
      const hook = container.lifecycle?.postStart;
      try {
        signal.throwIfAborted();
        if (hook) this.inPostStart.add(container.name);
        const started = await run(start);
        this.#backOffs.succeeded(container.name);
        if (!started) return false;
        this.mounts.set(container.name, started.mounts);
        if (hook) await this.#postStart(hook, { pod, container, containerId: started.containerId }, signal);
        if (hook || !(await this.#addToPicture(started))) pictured = false;
      } catch (error) {
        if (signal.aborted) return false;
        pictured = false;
        this.#backOffs.failed(pod, container.name, error);
      } finally {
        this.inPostStart.delete(container.name);
      }
    }
    return pictured;
  }

  /** A failure here is not one of the start. */
  async #addToPicture(started: Started): Promise<boolean> {
    const { engine, runs } = this.#parts;
    const state = await engine.runtime.include(runs.uid, started).catch(() => undefined);
    return state !== undefined;
  }

  /** A container whose hook fails is stopped. */
  async #postStart(
    hook: V1LifecycleHandler,
    { pod, container, containerId }: { pod: Pod; container: V1Container; containerId: string },
    signal: AbortSignal,
  ): Promise<void> {
    const { context, engine, runs, checks } = this.#parts;
    const address = addressOf(runs.state, context.machine.addresses);
    const target = { client: engine.runtime.client, containerId, address, ports: container.ports ?? [] };
    try {
      await runHook(hook, target, signal);
      checks.passed(container.name, "postStart");
    } catch (error) {
      if (signal.aborted) return;
      const event = "FailedPostStartHook";
      checks.failed(container.name, "postStart", messageOf(error));
      context.events(pod, container.name)("Warning", event, `PostStartHook failed: ${messageOf(error)}`);
      const state = await engine.runtime.observe(runs.uid);
      const run = state.containers.find(({ id }) => id === containerId);
      if (!run) return;
      const kill = { container: run, reason: "its postStart hook failed", event };
      await stopContainers([kill], { ...this.#parts, pod, signal });
    }
  }
}
