import { createInterface } from "node:readline/promises";

/** Asks on standard error. The end of the input is a no. */
export async function confirm(question: string): Promise<boolean> {
  process.stderr.write(`${question} [y/N] `);
  const lines = createInterface({ input: process.stdin });
  for await (const line of lines) return /^y(es)?$/i.test(line.trim());
  process.stderr.write("\n");
  return false;
}
