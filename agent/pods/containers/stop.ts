/** Stops containers and sandboxes. It needs no spec: that may be gone. */
import { unlessGone } from "../../../cri/error.ts";
import { ANNOTATION, DEFAULT_GRACE_SECONDS } from "../../../cri/labels.ts";
import { type ContainerState, hasDoubtfulStart, type SandboxState } from "../../../cri/state.ts";
import { withDeadline } from "../../../lib/async/clock.ts";
import { allFinished, messageOf } from "../../../lib/errors.ts";
import { allContainers, type Pod } from "../../../lib/kubernetes/objects.ts";
import type { Tell } from "../events.ts";
import { runHook } from "../health/handlers.ts";
import { usesSubPath } from "../mounts/mounts.ts";
import type { Kill } from "./actions.ts";
import { addressOf } from "./network.ts";
import type { ContainerParts } from "./parts.ts";

/** The kubelet always gives a container this long between the signal and the kill. */
const LEAST_GRACE_SECONDS = 2;
/** The rank of a container that is no sidecar. A sidecar's is its place among the init containers. */
const NO_SIDECAR = Number.MAX_SAFE_INTEGER;

export interface StopOrder extends Omit<Kill, "container"> {
  /** When the grace period started. */
  since: number;
  /** It is being removed, and has not just ended. */
  leaving: boolean;
}

export interface StopContext extends ContainerParts {
  pod: Pod | undefined;
  signal: AbortSignal;
}

function graceOf({ annotations }: ContainerState): number {
  const seconds = Number(annotations[ANNOTATION.grace]);
  return Number.isFinite(seconds) ? seconds : DEFAULT_GRACE_SECONDS;
}

const rankOf = ({ container }: Kill): number => Number(container.annotations[ANNOTATION.sidecar] ?? NO_SIDECAR);

/** An orphan has no events. */
function tellerOf({ name }: ContainerState, { pod, context }: StopContext): Tell {
  return pod ? context.events(pod, name) : () => {};
}

async function runPreStop(run: ContainerState, deadline: number, stop: StopContext): Promise<void> {
  const { context, engine, runs, checks, signal } = stop;
  const { id: containerId, name, annotations } = run;
  const hook = annotations[ANNOTATION.preStop];
  if (!hook || run.state !== "running" || runs.notesOn(run).hooked || deadline <= Date.now()) return;
  runs.notesOn(run).hooked = true;
  checks.passed(name, "preStop");
  try {
    const address = addressOf(runs.state, context.machine.addresses);
    const ports = JSON.parse(annotations[ANNOTATION.ports] ?? "[]");
    const target = { client: engine.runtime.client, containerId, address, ports };
    await withDeadline(deadline - Date.now(), signal, (limit) => runHook(JSON.parse(hook), target, limit));
  } catch (error) {
    if (signal.aborted) return;
    checks.failed(name, "preStop", messageOf(error));
    tellerOf(run, stop)("Warning", "FailedPreStopHook", `PreStopHook failed: ${messageOf(error)}`);
  }
}

/** Runs the preStop hook, waits for `turn` and stops the container, all by `deadline`. */
async function stopBy(deadline: number, kill: Kill, stop: StopContext, turn?: Promise<unknown>): Promise<void> {
  const { container, reason, event } = kill;
  const { engine, signal } = stop;
  tellerOf(container, stop)("Normal", "Killing", event ?? `Stopping container ${container.name}: ${reason}`);
  await runPreStop(container, deadline, stop);
  await turn;
  const timeout = Math.max(Math.ceil((deadline - Date.now()) / 1000), LEAST_GRACE_SECONDS);
  await engine.runtime.client
    .call("StopContainer", { containerId: container.id, timeout }, { signal, extraMs: timeout * 1000 })
    .catch(unlessGone);
}

/** Stops containers side by side. Sidecars go after the others, the last one first, within the same grace period. */
export async function stopContainers(kills: Kill[], stop: StopContext, since = Date.now()): Promise<void> {
  const stops: Promise<void>[] = [];
  for (const kill of kills.toSorted((a, b) => rankOf(b) - rankOf(a))) {
    const turn = rankOf(kill) === NO_SIDECAR ? undefined : Promise.allSettled([...stops]);
    const deadline = since + (kill.graceSeconds ?? graceOf(kill.container)) * 1000;
    stops.push(stopBy(deadline, kill, stop, turn));
  }
  await allFinished(stops);
}

export async function stopSandboxes(sandboxes: SandboxState[], { engine }: ContainerParts): Promise<void> {
  for (const { id } of sandboxes)
    await engine.runtime.client.call("StopPodSandbox", { podSandboxId: id }).catch(unlessGone);
}

/**
 * A subPath bind holds no data and serves only to start a container, but each slows the runtime down as it stops the
 * sandbox. One that will not go now is left to the volume manager.
 */
export async function dropSubPaths({ pod, runs, context: { host } }: StopContext): Promise<void> {
  if (pod && allContainers(pod).some(usesSubPath) && !hasDoubtfulStart(runs.state))
    await host.unmountAll(host.layout.pod(runs.uid, "volume-subpaths")).catch(() => {});
}
