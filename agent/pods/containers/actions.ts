import type { V1Container } from "@kubernetes/client-node";
import { ANNOTATION, containerHash } from "../../../cri/labels.ts";
import { type ContainerState, isRun, mayRun, type PodState, type SandboxState } from "../../../cri/state.ts";
import { pauseAfter } from "../../../lib/async/clock.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import { isSidecar } from "../../../lib/kubernetes/resources.ts";

/** The kubelet's crash back-off: none for the first restart, then from 10 s upwards, forgotten after a long run. */
const FIRST_PAUSE_MS = 10_000;
const FORGIVEN_AFTER_MS = 10 * 60_000;
/** A container's latest run is kept, and the one before it for `logs --previous`. */
const KEPT_RUNS = 2;

/** What probes and hooks have found out about a running container. */
export interface Health {
  /** Its startup probe has passed, or it has none. */
  started: boolean;
  ready: boolean;
  /** It is to be killed. */
  failure?: { probe: string; graceSeconds?: number };
}

export interface Kill {
  container: ContainerState;
  reason: string;
  /** The kubelet's words for the event, where it has others than "Stopping container". */
  event?: string;
  graceSeconds?: number;
}

export interface Start {
  container: V1Container;
  attempt: number;
  crashes: number;
  /** It is in crash back-off until then. */
  notBefore: number;
}

/** In the order in which they are carried out. */
export interface PodActions {
  kill: Kill[];
  stopSandboxes: SandboxState[];
  remove: ContainerState[];
  removeSandboxes: SandboxState[];
  createSandbox?: { attempt: number };
  start: Start[];
  /** The pod's work is over. Nothing else is set then. */
  ending?: "Succeeded" | "Failed";
}

export interface ActionInputs {
  health(container: ContainerState): Health;
  /** The agent killed it, as for a failed probe, so it has not finished whatever its exit code. */
  wasKilled?(container: ContainerState): boolean;
  maxRestartPauseMs: number;
}

export const latestRun = (state: PodState, name: string): ContainerState | undefined =>
  state.containers.find((it) => it.name === name && isRun(it));

const hasChanged = (run: ContainerState, container: V1Container): boolean =>
  run.annotations[ANNOTATION.hash] !== containerHash(container);

/** Whether the restart policy runs an exited container again. */
function restarts(pod: Pod, container: V1Container, run: ContainerState, { wasKilled }: ActionInputs): boolean {
  const policy = container.restartPolicy ?? pod.spec.restartPolicy ?? "Always";
  const completes = !isSidecar(container) && pod.spec.initContainers?.includes(container);
  return policy !== "Never" && (run.exitCode !== 0 || !!wasKilled?.(run) || (policy === "Always" && !completes));
}

/** The sandbox that the pod can go on in. */
function usableSandbox(pod: Pod, { sandboxes }: PodState): SandboxState | undefined {
  const [newest, ...older] = sandboxes;
  if (!newest?.ready || older.some((it) => it.ready) || newest.hostNetwork !== !!pod.spec.hostNetwork) return undefined;
  return newest.hostNetwork || newest.addresses.length > 0 ? newest : undefined;
}

function endingOf(
  pod: Pod,
  state: PodState,
  sandbox: SandboxState | undefined,
  inputs: ActionInputs,
): PodActions["ending"] {
  const finalRun = (container: V1Container): ContainerState | undefined => {
    const run = latestRun(state, container.name);
    return run?.state === "exited" && !restarts(pod, container, run, inputs) ? run : undefined;
  };
  if (pod.spec.initContainers?.some((container) => finalRun(container)?.exitCode)) return "Failed";
  const runs = pod.spec.containers.map(finalRun);
  if (runs.every(Boolean)) return runs.every((run) => run?.exitCode === 0) ? "Succeeded" : "Failed";
  // A new sandbox would run containers a second time.
  const hasRun = state.containers.some(isRun);
  return !sandbox && hasRun && pod.spec.restartPolicy === "Never" ? "Failed" : undefined;
}

function startOf(container: V1Container, state: PodState, { maxRestartPauseMs }: ActionInputs): Start {
  const run = latestRun(state, container.name);
  const attempt = run ? run.attempt + 1 : 0;
  if (!run || hasChanged(run, container)) return { container, attempt, crashes: 0, notBefore: 0 };
  const forgiven = run.startedAt > 0 && run.finishedAt - run.startedAt > FORGIVEN_AFTER_MS;
  const crashes = forgiven ? 0 : Number(run.annotations[ANNOTATION.crashes]) || 0;
  const pause = pauseAfter(crashes, { firstMs: FIRST_PAUSE_MS, longestMs: maxRestartPauseMs });
  return { container, attempt, crashes: crashes + 1, notBefore: crashes > 0 ? run.finishedAt + pause : 0 };
}

/** Why a run that has not exited is to be killed, if it is. */
function killOf(pod: Pod, container: V1Container, run: ContainerState, { failure }: Health): Kill | undefined {
  const { name } = container;
  if (run.state === "unknown") return { container: run, reason: "its state is unknown" };
  if (hasChanged(run, container)) {
    const event = `Container ${name} definition changed, will be restarted`;
    return { container: run, reason: "its image has changed", event };
  }
  if (!failure) return undefined;
  const { probe, graceSeconds } = failure;
  const sequel = pod.spec.restartPolicy === "Never" && !isSidecar(container) ? "" : ", will be restarted";
  const event = `Container ${name} failed ${probe} probe${sequel}`;
  return { container: run, reason: `it failed its ${probe} probe`, event, graceSeconds };
}

/** What is to be killed, created and started to bring a pod to its spec. This does no I/O. */
export function podActions(pod: Pod, state: PodState, inputs: ActionInputs): PodActions {
  const actions: PodActions = { kill: [], stopSandboxes: [], remove: [], removeSandboxes: [], start: [] };
  const sandbox = usableSandbox(pod, state);
  actions.ending = endingOf(pod, state, sandbox, inputs);
  if (actions.ending) return actions;

  for (const container of state.containers) {
    if (mayRun(container) && container.sandboxId !== sandbox?.id)
      actions.kill.push({ container, reason: "its sandbox has died or changed" });
  }
  if (!sandbox) {
    const [newest] = state.sandboxes;
    // One that has died still holds its address until it is stopped.
    actions.stopSandboxes = state.sandboxes.filter((it) => it.ready || it === newest);
    actions.createSandbox = { attempt: newest ? newest.attempt + 1 : 0 };
  }
  tendContainers(pod, { state, sandbox, inputs }, actions);
  collectGarbage(state, actions);
  return actions;
}

/** Adds the kills and starts within the pod's sandbox: of the init containers in their order, and then of the others. */
function tendContainers(
  pod: Pod,
  { state, sandbox, inputs }: { state: PodState; sandbox: SandboxState | undefined; inputs: ActionInputs },
  actions: PodActions,
): void {
  const runHere = ({ name }: V1Container): ContainerState | undefined => {
    const run = latestRun(state, name);
    return run?.sandboxId === sandbox?.id ? run : undefined;
  };
  const start = (container: V1Container): void => {
    actions.start.push(startOf(container, state, inputs));
  };

  /** Keeps a container running, as far as its restart policy wants that. */
  const tend = (container: V1Container): void => {
    const run = runHere(container) ?? (isSidecar(container) ? undefined : latestRun(state, container.name));
    const stopped = !run || run.state === "exited" || run.sandboxId !== sandbox?.id;
    if (stopped) {
      if (run?.state !== "exited" || restarts(pod, container, run, inputs)) start(container);
      return;
    }
    const kill = killOf(pod, container, run, inputs.health(run));
    if (kill) actions.kill.push(kill);
    // One that has failed a probe is started by its restart policy, once it has exited.
    if (run.state === "unknown" || hasChanged(run, container)) start(container);
  };

  // Once an app container has run in this sandbox, the init containers are not run again.
  const initialized = pod.spec.containers.some(runHere);
  const inits = pod.spec.initContainers ?? [];
  const reached = initialized ? inits.length : inits.findLastIndex(runHere);
  const blocked = inits.some((container, index) => {
    const run = runHere(container);
    if (isSidecar(container)) {
      tend(container);
      return index >= reached && !(run?.state === "running" && inputs.health(run).started);
    }
    if (index < reached || (run?.state === "exited" && run.exitCode === 0)) return false;
    if (run) tend(container);
    else start(container);
    return true;
  });
  if (!blocked) pod.spec.containers.forEach(tend);
  // An ephemeral container runs once, and may be there to debug an init container.
  for (const container of pod.spec.ephemeralContainers ?? [])
    if (sandbox && !latestRun(state, container.name)) start(container);
}

function collectGarbage({ containers, sandboxes }: PodState, actions: PodActions): void {
  const runs = new Map<string, number>();
  for (const container of containers) {
    if (isRun(container)) runs.set(container.name, (runs.get(container.name) ?? 0) + 1);
    const surplus = container.state === "exited" && (runs.get(container.name) ?? 0) > KEPT_RUNS;
    if (surplus || !isRun(container)) actions.remove.push(container);
  }
  actions.removeSandboxes = sandboxes
    .slice(1)
    .filter(({ id, ready }) => !ready && !containers.some((it) => it.sandboxId === id));
}

/** Whether any of the actions can be carried out now. */
export function isDue(actions: PodActions, mayStart: (start: Start) => boolean): boolean {
  const { kill, remove, removeSandboxes, createSandbox, start } = actions;
  return kill.length + remove.length + removeSandboxes.length > 0 || !!createSandbox || start.some(mayStart);
}
