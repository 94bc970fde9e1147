import { plain } from "../../../lib/text/terminal.ts";
import type { Reclaim } from "../../standalone/claims/reclaiming/verdict.ts";
import { paint, table } from "./output.ts";

/** An outcome tells what has been done, and the listing comes before that. */
function foretell({ action, outcome }: Reclaim): string {
  if (action !== "delete") return outcome;
  return outcome.replace(/^deleted by (.*)/, "would delete, through $1").replace(/^(delete|archive)d/, "would $1");
}

export function releasedLines(released: Reclaim[]): string[] {
  if (released.length === 0) return ["No claim is released."];
  const rows = released.map((it) => [it.claim, it.volume, it.capacity ?? "-", it.reclaimPolicy, foretell(it)]);
  return table([["CLAIM", "VOLUME", "CAPACITY", "POLICY", "DATA"], ...rows]);
}

export function resultLine({ claim, outcome, error }: Reclaim): string {
  return error ? `${paint("red", "!")} ${plain(`${claim}: ${error}`)}` : plain(`${claim}: ${outcome}`);
}

export function prunedJson(released: Reclaim[], results: Reclaim[]): object {
  return { claims: released.map((plan) => results.find(({ uid }) => uid === plan.uid) ?? { ...plan, done: false }) };
}
