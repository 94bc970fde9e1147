/** Reclaiming at a user's word. */

import { type ClaimRecord, claimKey, ownerOf } from "../records.ts";
import type { Tasks } from "../tasks.ts";
import type { ClaimsWorld } from "../world.ts";
import type { Reclaimer } from "./reclaimer.ts";
import { planReclaim, type Reclaim } from "./verdict.ts";

/** Throws while a manifest is unread, since any claim may be in it. */
function releasedRecords({ store, records, isReleased }: ClaimsWorld): ClaimRecord[] {
  if (store.problems().some(({ reason }) => reason !== "DuplicateObject")) {
    throw new Error(
      'nothing is pruned while a manifest cannot be read, since a claim may be in it. "volumelet status" names the file',
    );
  }
  if (store.coverage !== "complete")
    throw new Error("nothing is pruned while a change of the manifests is still being read. Try again in a moment");
  return records.all().filter(isReleased);
}

export function planPrune(world: ClaimsWorld): Reclaim[] {
  for (const record of releasedRecords(world)) world.records.dropIfGivenUp(record);
  return releasedRecords(world).map((record) => planReclaim(record, world));
}

/** Each claim is judged again when its turn comes. */
export async function prune(
  uids: string[],
  world: ClaimsWorld,
  tasks: Tasks,
  reclaimer: Reclaimer,
): Promise<Reclaim[]> {
  const results: Reclaim[] = [];
  for (const uid of uids) {
    // Not `tasks.idle()`: nothing may start between the last look and the verdict.
    while (!tasks.isIdle) await tasks.ended();
    const record = releasedRecords(world).find((it) => it.uid === uid);
    if (!record) continue;
    const plan = planReclaim(record, world);
    if (plan.action === "keep") results.push({ ...plan, done: false });
    else results.push(await reclaimer.reclaim(record, plan, { entirely: false }));
    if (!ownerOf(record.claim)) tasks.forgetFailure(claimKey(record.claim));
  }
  return results;
}
