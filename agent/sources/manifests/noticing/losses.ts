/** Whether a change takes an object away. Such a change is not believed at once. */
import type { Entry } from "../../source.ts";
import { each, type Work } from "../../turns.ts";
import { identityOf } from "../last-good.ts";
import type { Reading } from "../read.ts";

/** Whether a good reading lacks an object that is in force, or gives a pod another UID. */
export function* takesAway(before: Entry[], reading: Reading | undefined): Work<boolean> {
  if (before.length === 0 || reading?.problems.length) return false;
  const kept = new Set<string>();
  yield* each(reading?.entries ?? [], (entry) => kept.add(identityOf(entry)));
  return !(yield* areAllIn(before, kept));
}

export function* areAllIn(entries: Entry[], identities: Set<string>): Work<boolean> {
  for (const entry of entries) {
    if (!identities.has(identityOf(entry))) return false;
    yield;
  }
  return true;
}
