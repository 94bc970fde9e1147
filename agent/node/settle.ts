import { type PodWorker, UNDECIDED } from "../pods/lifecycle/worker.ts";
import type { Agent } from "./agent.ts";

/** A failure that has come this often in a row is not a passing one. */
const ATTEMPTS = 3;
/** What comes with no event, such as a back-off that is not due, is looked at this often. */
const LOOK_MS = 200;

function isSettled(worker: PodWorker, { volumeView }: Agent): boolean {
  const { uid, step, refusal, failure, containers } = worker;
  const unfinished = volumeView.report(uid).filter(({ state }) => state !== "mounted");
  const stuck =
    unfinished.length > 0 && unfinished.every(({ problem }) => problem && (problem.attempts ?? ATTEMPTS) >= ATTEMPTS);
  if (failure) return failure.count >= ATTEMPTS;
  if (step === UNDECIDED) return false;
  if (worker.wanted && (refusal || containers?.isTroubled)) return true;
  if (step.op === "rest") return worker.status?.phase !== "Pending" && (unfinished.length === 0 || stuck);
  if (step.op !== "wait") return false;
  // Only unmounting can end the wait of a pod that is leaving. Anything else takes a change of the sources.
  return stuck || (!worker.wanted && !volumeView.desired.isReleased(uid));
}

/** Resolves when every pod is up, has ended or gone, or has a problem that waiting will not mend. */
export async function settled(agent: Agent, signal: AbortSignal): Promise<void> {
  const { pods, volumeView } = agent;
  const devicesDone = (): boolean =>
    volumeView.actual.devices().every(({ volume }) => {
      if (
        volumeView.desired.mountsOf(volume).length + volumeView.actual.mountsOf(volume).length > 0 ||
        !volumeView.desired.synced
      )
        return true;
      return volumeView.attemptsOf(volume).some(({ failure }) => (failure?.count ?? 0) >= ATTEMPTS);
    });
  const done = (): boolean =>
    !volumeView.busy &&
    (agent.claims?.isSettled(ATTEMPTS) ?? true) &&
    pods.workers.every((worker) => isSettled(worker, agent)) &&
    devicesDone();
  while (!signal.aborted) {
    const round = new AbortController();
    const timer = setTimeout(() => round.abort(), LOOK_MS);
    const reached = await Promise.race([pods.until(done, round.signal), volumeView.until(done, round.signal)]);
    clearTimeout(timer);
    round.abort();
    // What an operation has just made possible starts in the same turn.
    await new Promise(setImmediate);
    if (reached && done()) return;
  }
}
