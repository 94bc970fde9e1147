import type { V1Container, V1Probe } from "@kubernetes/client-node";
import type { CriClient } from "../../../cri/client.ts";
import { expandVariables } from "../../../cri/configs.ts";
import type { ContainerState, PodState } from "../../../cri/state.ts";
import { pause } from "../../../lib/async/clock.ts";
import { stopper } from "../../../lib/async/signals.ts";
import { messageOf } from "../../../lib/errors.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import type { Health } from "../containers/actions.ts";
import type { Events } from "../events.ts";
import type { Checks, ProbeKind, ProbeResult } from "./checks.ts";
import { Inconclusive, runProbe, type Target } from "./handlers.ts";

export interface ProbeParts {
  client: CriClient;
  events: Events;
  checks: Checks;
  addressOf(state: PodState): string;
  onChange(): void;
}

/** A probe that goes on failing in the same way is reported this often. */
const REPEAT_MS = 60_000;
const UNPROBED: Health = { started: false, ready: false };
const CHECKS = { Startup: "startup", Liveness: "liveness", Readiness: "readiness" } as const;

/** A running container that is probed. */
interface Subject {
  pod: Pod;
  container: V1Container;
  run: ContainerState;
  target: Target;
  health: Health;
  signal: AbortSignal;
}

interface Outcome {
  result: ProbeResult;
  /** What went wrong, or a warning. */
  answer?: string;
}

/** The kubelet's reason for each event, and its word for what the probe did. */
const EVENTS: Record<ProbeResult, { reason: string; verb: string }> = {
  successful: { reason: "ProbeWarning", verb: "warning" },
  failed: { reason: "Unhealthy", verb: "failed" },
  unknown: { reason: "Unhealthy", verb: "errored and resulted in unknown state" },
};

async function outcomeOf(probe: V1Probe, target: Target, signal: AbortSignal): Promise<Outcome> {
  try {
    return { result: "successful", answer: await runProbe(probe, target, signal) };
  } catch (error) {
    return { result: error instanceof Inconclusive ? "unknown" : "failed", answer: messageOf(error) };
  }
}

/** After a restart of the agent, what the cluster was last told holds until a probe says otherwise. */
function firstHealth(pod: Pod, container: V1Container, run: ContainerState): Health {
  const statuses = [...(pod.status?.initContainerStatuses ?? []), ...(pod.status?.containerStatuses ?? [])];
  const told = statuses.find((it) => it.containerID?.endsWith(run.id));
  const started = !container.startupProbe || !!told?.started;
  return { started, ready: started && (!container.readinessProbe || !!told?.ready) };
}

/** Runs the probes of one pod's containers. */
export class Probes {
  readonly #parts: ProbeParts;
  readonly #running = new Map<string, { health: Health; stop: AbortController }>();
  #terminating = false;

  constructor(parts: ProbeParts) {
    this.#parts = parts;
  }

  health = ({ id }: ContainerState): Health => this.#running.get(id)?.health ?? UNPROBED;

  /** Probes what runs in this state, and nothing else. A container that is being stopped is not killed for its health. */
  follow(pod: Pod | undefined, state: PodState, { terminating }: { terminating: boolean }): void {
    this.#terminating = terminating;
    const running = state.containers.filter((it) => it.state === "running");
    for (const [id, { stop }] of this.#running) {
      if (running.some((it) => it.id === id)) continue;
      stop.abort();
      this.#running.delete(id);
    }
    if (!pod) return;
    for (const run of running) if (!this.#running.has(run.id)) this.#begin(pod, run, state);
  }

  #begin(pod: Pod, run: ContainerState, state: PodState): void {
    const containers = [...(pod.spec.initContainers ?? []), ...pod.spec.containers];
    const container = containers.find(({ name }) => name === run.name);
    if (!container) return;
    const health = firstHealth(pod, container, run);
    const stop = stopper();
    this.#running.set(run.id, { health, stop });
    const { client, addressOf } = this.#parts;
    const target = { client, containerId: run.id, address: addressOf(state), ports: container.ports ?? [] };
    void this.#probe({ pod, container, run, target, health, signal: stop.signal });
  }

  async #probe(subject: Subject): Promise<void> {
    const { startupProbe, livenessProbe, readinessProbe } = subject.container;
    const change = (fields: Partial<Health>): void => {
      Object.assign(subject.health, fields);
      this.#parts.onChange();
    };
    const fail = (kind: ProbeKind, probe: V1Probe): void =>
      change({
        failure: {
          probe: CHECKS[kind],
          graceSeconds: probe.terminationGracePeriodSeconds,
        },
      });

    if (startupProbe && !subject.health.started) {
      for await (const passed of this.#verdicts("Startup", startupProbe, subject)) {
        if (!passed) return fail("Startup", startupProbe);
        change({ started: true, ready: !readinessProbe });
        break;
      }
    }
    const liveness = async (probe: V1Probe): Promise<void> => {
      for await (const passed of this.#verdicts("Liveness", probe, subject))
        if (!passed) return fail("Liveness", probe);
    };
    const readiness = async (probe: V1Probe): Promise<void> => {
      for await (const ready of this.#verdicts("Readiness", probe, subject))
        if (ready !== subject.health.ready) change({ ready });
    };
    await Promise.all([livenessProbe && liveness(livenessProbe), readinessProbe && readiness(readinessProbe)]);
  }

  /** Yields a result each time that it has come as often in a row as its threshold asks. */
  async *#verdicts(
    kind: ProbeKind,
    probe: V1Probe,
    { pod, container, run, target, signal }: Subject,
  ): AsyncGenerator<boolean> {
    const tell = this.#parts.events(pod, container.name);
    // A command sees only the variables that have a literal value.
    const literals = new Map(
      (container.env ?? []).flatMap(({ name, value }) => (value === undefined ? [] : [[name, value]])),
    );
    const exec = probe.exec && { command: probe.exec.command?.map((word) => expandVariables(word, literals)) };
    const { checks } = this.#parts;
    let last = false;
    let streak = 0;
    let told = { message: "", at: 0 };
    let due = run.startedAt + (probe.initialDelaySeconds ?? 0) * 1000;
    while (true) {
      await pause(due - Date.now(), signal);
      if (signal.aborted) return;
      due = Date.now() + (probe.periodSeconds || 10) * 1000;
      if (this.#terminating && kind !== "Readiness") continue;
      const { result, answer } = await outcomeOf({ ...probe, exec }, target, signal);
      if (signal.aborted) return;
      const passed = result === "successful";
      checks.count(container.name, kind, result);
      if (passed) checks.passed(container.name, CHECKS[kind]);
      else checks.failed(container.name, CHECKS[kind], answer ?? "");
      const { reason, verb } = EVENTS[result];
      const message = answer === undefined ? "" : `${kind} probe ${verb}: ${answer}`;
      if (message !== told.message || Date.now() > told.at + REPEAT_MS) {
        told = { message, at: Date.now() };
        if (message) tell("Warning", reason, message);
      }
      if (result === "unknown") continue;
      streak = last === passed ? streak + 1 : 1;
      last = passed;
      if (streak >= (last ? probe.successThreshold || 1 : probe.failureThreshold || 3)) yield last;
    }
  }
}
