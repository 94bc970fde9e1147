import { describe } from "vitest";
import { lacking } from "./tools.ts";

/** A suite that is skipped where its needs are not met, with what it lacks in its name. */
export function suite(name, needs, body) {
  const missing = [...new Set(needs.flatMap(lacking))];
  if (missing.length === 0) describe(name, body);
  else describe.skip(`${name}: needs ${missing.join(", ")}`, body);
}
