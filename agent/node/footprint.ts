/** Fits V8 to an agent that works in bursts and rests in between. */
import { setFlagsFromString } from "node:v8";
import { repeat } from "../../lib/async/clock.ts";
import { returnFreeMemory } from "../../plugins/host/libc.ts";

const LOOK_EVERY_MS = 5000;
/** The agent is at rest if its event loop worked for less than this share of the time. */
const AT_REST = 0.02;
const WORTH_RETURNING_BYTES = 8 << 20;

async function collectGarbage(): Promise<void> {
  if (!process.features.inspector) return;
  // This session is inside the process: it opens no port. No other call makes V8 shrink its heap.
  const session = new (await import("node:inspector")).Session();
  session.connect();
  await new Promise((resolve) => session.post("HeapProfiler.collectGarbage", resolve));
  // Disconnecting from within the answer would deadlock.
  setImmediate(() => session.disconnect());
}

/**
 * The work is spread thinly over much code, and optimising that would cost a fifth of all CPU time. With 15 times the
 * usual budget only loops are optimised, such as a walk through files. Later versions of V8 lack the flag.
 *
 * Set no flag of the collector here: changing one in a running process can crash it.
 */
export function tuneCompiler(): void {
  if (process.versions.v8.startsWith("11.3.")) setFlagsFromString("--interrupt-budget=1000000");
}

export async function shrink(): Promise<void> {
  await collectGarbage();
  returnFreeMemory();
}

/** Gives memory back to the system whenever the agent comes to rest after it has grown. V8 and malloc would keep their peak. */
export async function keepFootprintSmall(signal: AbortSignal): Promise<void> {
  let settled = 0;
  let last = performance.eventLoopUtilization();
  await repeat(LOOK_EVERY_MS, signal, async () => {
    const atRest = performance.eventLoopUtilization(last).utilization < AT_REST;
    if (atRest && process.memoryUsage.rss() - settled > WORTH_RETURNING_BYTES) {
      await shrink();
      settled = process.memoryUsage.rss();
    }
    last = performance.eventLoopUtilization();
  });
}
