import { after, pause } from "./pause.ts";

export { after, pause };

/** Time, so that a simulation can run it. */
export interface Clock {
  /** Milliseconds since the epoch. */
  now(): number;
  /** Calls `action` once after `ms`. Returns a function that cancels it. */
  after(ms: number, action: () => void): () => void;
}

export const realClock: Clock = { now: () => Date.now(), after };

export interface Backoff {
  firstMs: number;
  longestMs: number;
}

/** The pause after the given number of failures in a row: it doubles, up to a limit. */
export function pauseAfter(failures: number, { firstMs, longestMs }: Backoff): number {
  return Math.min(firstMs * 2 ** Math.max(failures - 1, 0), longestMs);
}

/** Runs `work` with a signal that aborts after `ms`, or with `outer`. Nothing stays attached to `outer` afterwards. */
export async function withDeadline<T>(
  ms: number,
  outer: AbortSignal,
  work: (signal: AbortSignal) => Promise<T>,
  clock = realClock,
): Promise<T> {
  const controller = new AbortController();
  const abort = (): void => controller.abort(outer.reason);
  const cancel = clock.after(ms, () => controller.abort(new Error(`no answer within ${ms / 1000} s`)));
  if (outer.aborted) abort();
  outer.addEventListener("abort", abort);
  try {
    return await work(controller.signal);
  } finally {
    cancel();
    outer.removeEventListener("abort", abort);
  }
}

/** Waits for `work`, but for no longer than `ms`. The work goes on. */
export async function withinMs(ms: number, work: Promise<unknown> | undefined): Promise<void> {
  let cancel: (() => void) | undefined;
  const limit = new Promise<void>((resolve) => {
    cancel = after(ms, resolve);
  });
  await Promise.race([work, limit]).finally(() => cancel?.());
}

/** Runs `work` after each pause of `ms`, until `signal` aborts or `work` throws. */
export async function repeat(ms: number, signal: AbortSignal, work: () => Promise<unknown>): Promise<void> {
  for (await pause(ms, signal); !signal.aborted; await pause(ms, signal)) await work();
}
