import { pause } from "../../../lib/async/clock.ts";
import type { Invocation, Run } from "../command.ts";
import { interruption } from "../interrupt.ts";
import { fetchStatus } from "../pods/fetch-status.ts";
import { changePrinter, printStatus } from "../views/status.ts";

const WATCH_MS = 500;

async function watch(invocation: Invocation): Promise<number> {
  const signal = interruption();
  const printChange = changePrinter(invocation);
  while (!signal.aborted && !process.stdout.destroyed) {
    printChange(await fetchStatus(invocation));
    await pause(WATCH_MS, signal);
  }
  return 0;
}

export const run: Run = async (invocation) => {
  if (invocation.options.watch) return watch(invocation);
  const status = await fetchStatus(invocation);
  printStatus(status, invocation);
  return status.problems.length > 0 ? 1 : 0;
};
