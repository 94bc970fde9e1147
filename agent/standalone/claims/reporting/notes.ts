/** What is worth knowing about a bound claim, although nothing is wrong. */
import { type Claim, fullName, type PersistentVolume } from "../../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../../../lib/kubernetes/quantity.ts";
import type { Problem } from "../../../../lib/problem.ts";
import { describeLeftovers } from "../orders.ts";
import type { ClaimRecord } from "../records.ts";
import { capacityOf, requestOf } from "../specs.ts";

export function notesOn(claim: Claim, record: ClaimRecord, volume: PersistentVolume): Problem[] {
  const notes: Problem[] = [];
  const about = `claim ${fullName(claim)}`;
  if (requestOf(claim) < requestOf(record.claim)) {
    const size = bytesAsQuantity(capacityOf(volume));
    const message = `${about} now asks for ${claim.spec.resources?.requests?.storage}, but keeps its ${size}: a volume never shrinks`;
    notes.push({ reason: "ClaimNotShrunk", message });
  }
  if (record.abandoned)
    notes.push({ reason: "VolumeMayBeLeft", message: `${about}: ${describeLeftovers(record.abandoned)}` });
  return notes;
}
