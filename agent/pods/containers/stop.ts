import type { CriClient } from "../../../cri/client.ts";
import { unlessGone } from "../../../cri/error.ts";
import { ANNOTATION, DEFAULT_GRACE_SECONDS } from "../../../cri/labels.ts";
import { type ContainerState, mayRun, type PodState } from "../../../cri/state.ts";
import { withDeadline } from "../../../lib/async/clock.ts";
import { allFinished, messageOf } from "../../../lib/errors.ts";
import type { Tell } from "../events.ts";
import type { Checks } from "../health/checks.ts";
import { runHook } from "../health/handlers.ts";
import type { Kill } from "./actions.ts";

/** The kubelet always gives a container this long between the signal and the kill. */
const LEAST_GRACE_SECONDS = 2;

export interface StopContext {
  client: CriClient;
  /** The pod's address, for HTTP hooks. */
  address: string;
  tell(container: string): Tell;
  /** The containers whose preStop hook has run, so that a second attempt does not run it again. */
  hooked: Set<string>;
  checks: Checks;
  signal: AbortSignal;
}

export function graceOf({ annotations }: ContainerState): number {
  const seconds = Number(annotations[ANNOTATION.grace]);
  return Number.isFinite(seconds) ? seconds : DEFAULT_GRACE_SECONDS;
}

/** Runs the preStop hook and stops the container, all by `deadline`. It needs no spec: that may be gone. */
async function stopBy(
  deadline: number,
  { container, reason, event }: Kill,
  context: StopContext,
  turn?: Promise<unknown>,
): Promise<void> {
  const { client, address, hooked, signal } = context;
  const { id: containerId, name, annotations } = container;
  const tell = context.tell(name);
  tell("Normal", "Killing", event ?? `Stopping container ${name}: ${reason}`);
  const hook = annotations[ANNOTATION.preStop];
  if (hook && container.state === "running" && !hooked.has(containerId) && deadline > Date.now()) {
    hooked.add(containerId);
    context.checks.passed(name, "preStop");
    await withDeadline(deadline - Date.now(), signal, (limit) =>
      runHook(
        JSON.parse(hook),
        { client, containerId, address, ports: JSON.parse(annotations[ANNOTATION.ports] ?? "[]") },
        limit,
      ),
    ).catch((error) => {
      if (signal.aborted) return;
      context.checks.failed(name, "preStop", messageOf(error));
      tell("Warning", "FailedPreStopHook", `PreStopHook failed: ${messageOf(error)}`);
    });
  }
  await turn;
  const timeout = Math.max(Math.ceil((deadline - Date.now()) / 1000), LEAST_GRACE_SECONDS);
  await client.call("StopContainer", { containerId, timeout }, { signal, extraMs: timeout * 1000 }).catch(unlessGone);
}

/** Stops containers side by side. Sidecars go after the others, the last one first, within the same grace period. */
export async function stopContainers(kills: Kill[], context: StopContext, since = Date.now()): Promise<void> {
  const rank = ({ container }: Kill): number =>
    Number(container.annotations[ANNOTATION.sidecar] ?? Number.MAX_SAFE_INTEGER);
  const stops: Promise<void>[] = [];
  for (const kill of kills.toSorted((a, b) => rank(b) - rank(a))) {
    const turn = rank(kill) === Number.MAX_SAFE_INTEGER ? undefined : Promise.allSettled([...stops]);
    stops.push(stopBy(since + (kill.graceSeconds ?? graceOf(kill.container)) * 1000, kill, context, turn));
  }
  await allFinished(stops);
}

export interface StopOrder extends Omit<Kill, "container"> {
  /** When the grace period started. */
  since: number;
  /** It is being removed, and has not just ended. */
  leaving: boolean;
}

/** Stops all that a pod has in the runtime. */
export async function stopPod(
  state: PodState,
  order: StopOrder,
  context: StopContext,
  onContainersEnded: () => void,
): Promise<void> {
  const { since, reason, graceSeconds } = order;
  await stopContainers(
    state.containers.filter(mayRun).map((container) => ({ container, reason, graceSeconds })),
    context,
    since,
  );
  onContainersEnded();
  for (const { id } of state.sandboxes)
    await context.client.call("StopPodSandbox", { podSandboxId: id }).catch(unlessGone);
}
