import type { Agent } from "./agent.ts";
import type { PodWorker } from "./pods/worker.ts";
import { PENDING } from "./sources/objects.ts";

/** A failure that has come this often in a row is not a passing one. */
const ATTEMPTS = 3;
/** What comes with no event, such as a back-off that is not due, is looked at this often. */
const LOOK_MS = 200;

function isSettled(worker: PodWorker, { volumes, store }: Agent): boolean {
  const { step, refusal, failure, containers } = worker;
  if (refusal || (failure?.count ?? 0) >= ATTEMPTS || containers?.isTroubled) return true;
  if (step.op === "rest")
    return (
      worker.status?.phase !== "Pending" &&
      (!worker.ending || !volumes.desired.isReleased(worker.uid) || volumes.isGone(worker.uid) || isStuck())
    );
  if (step.op !== "wait" || failure) return false;
  return worker.pod ? isStuck() : store.coverage !== "complete" || isStuck();

  function isStuck(): boolean {
    const unfinished = volumes.report(worker.uid).filter(({ state }) => state !== "mounted");
    return (
      unfinished.length > 0 &&
      unfinished.every(
        ({ problem }) => problem && problem.reason !== PENDING && (problem.attempts ?? ATTEMPTS) >= ATTEMPTS,
      )
    );
  }
}

/** Resolves when every pod is up, has ended or gone, or has a problem that waiting will not mend. */
export async function settled(agent: Agent, signal: AbortSignal): Promise<void> {
  const { pods, volumes } = agent;
  const devicesDone = (): boolean =>
    volumes.actual.devices().every(({ volume }) => {
      if (volumes.desired.mountsOf(volume).length + volumes.actual.mountsOf(volume).length > 0 || !volumes.synced)
        return true;
      return volumes.reconciler.attemptsOf(volume).some(({ failure }) => (failure?.count ?? 0) >= ATTEMPTS);
    });
  const done = (): boolean =>
    !volumes.reconciler.busy && pods.workers.every((worker) => isSettled(worker, agent)) && devicesDone();
  while (!signal.aborted) {
    const round = new AbortController();
    const timer = setTimeout(() => round.abort(), LOOK_MS);
    const reached = await Promise.race([pods.until(done, round.signal), volumes.until(done, round.signal)]);
    clearTimeout(timer);
    round.abort();
    // What an operation has just made possible starts in the same turn.
    await new Promise(setImmediate);
    if (reached && done()) return;
  }
}
