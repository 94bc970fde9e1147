/** Node takes a longer delay for 1 ms. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Calls `action` once after `ms`, however long that is. Returns a function that cancels it. */
export function after(ms: number, action: () => void): () => void {
  let timer: NodeJS.Timeout;
  const wait = (left: number): void => {
    if (left > LONGEST_TIMER_MS) timer = setTimeout(wait, LONGEST_TIMER_MS, left - LONGEST_TIMER_MS);
    else timer = setTimeout(action, left);
  };
  wait(ms);
  return () => clearTimeout(timer);
}

/** Resolves after `ms`, or as soon as `signal` aborts. */
export function pause(ms: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal.aborted) return resolve();
    const end = (): void => {
      cancel();
      signal.removeEventListener("abort", end);
      resolve();
    };
    const cancel = after(ms, end);
    signal.addEventListener("abort", end);
  });
}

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
  await pause(ms, signal);
  while (!signal.aborted) {
    await work();
    await pause(ms, signal);
  }
}
