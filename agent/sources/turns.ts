/** Long computations that let the rest of the agent have a turn. Short ones run to their end at once. */
import { setImmediate as breathe } from "node:timers/promises";

/** A computation that may be interrupted at each `yield`. */
export type Work<T = void> = Generator<void, T, void>;

const TURN_MS = 20;

export function atOnce<T>(work: Work<T>): T {
  for (;;) {
    const step = work.next();
    if (step.done) return step.value;
  }
}

export async function inTurns<T>(work: Work<T>): Promise<T> {
  let turnEnd = performance.now() + TURN_MS;
  for (;;) {
    const step = work.next();
    if (step.done) return step.value;
    if (performance.now() < turnEnd) continue;
    await breathe();
    turnEnd = performance.now() + TURN_MS;
  }
}

export function* each<T>(items: Iterable<T>, act: (item: T) => unknown): Work {
  for (const item of items) {
    act(item);
    yield;
  }
}
