/** What a dry run says of the claims, once their steps have been rehearsed. */
import { fullName } from "../../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../../lib/problem.ts";
import type { ClaimsWorld } from "../world.ts";
import type { ClaimReport } from "./claim-report.ts";

function planNotes({ claim, state, waitingFor, provisioned, notes = [] }: ClaimReport): Problem[] {
  if (waitingFor) return [{ reason: "WaitForFirstConsumer", message: `claim ${claim} waits for ${waitingFor}` }];
  if (state === "Released" && provisioned)
    return [{ reason: "Released", message: `claim ${claim} is released; only "volumelet prune" deletes its data` }];
  return notes;
}

export function findingsIn(
  reports: ClaimReport[],
  { demand, records, store }: ClaimsWorld,
): { problems: Problem[]; notes: Problem[] } {
  const isToldByPod = ({ claim, state }: ClaimReport): boolean => state !== "Bound" && demand.hasConsumer(claim);
  const ephemeral = new Set(records.ephemeral().map(({ claim }) => fullName(claim)));
  // A claim that seems to have left may be in a manifest that cannot be read.
  const isSure = ({ state }: ClaimReport): boolean => state !== "Released" || store.coverage === "complete";
  return {
    problems: reports.filter((report) => !isToldByPod(report)).flatMap(({ problem }) => problem ?? []),
    notes: reports
      .filter(({ claim }) => !ephemeral.has(claim))
      .filter(isSure)
      .flatMap(planNotes),
  };
}
