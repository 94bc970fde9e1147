/** A trial leaves nothing behind. */

import { mayPredateClaim } from "../sharing.ts";
import type { ClaimsWorld } from "../world.ts";
import type { Reclaimer } from "./reclaimer.ts";
import { planReclaim, whyNotOurs } from "./verdict.ts";

/**
 * Deletes every volume that was provisioned and is not in use, whatever its policy, unless
 * its storage may be someone else's too. Returns a line for each that is spared.
 */
export async function deleteTrialVolumes(world: ClaimsWorld, reclaimer: Reclaimer): Promise<string[]> {
  const spared: string[] = [];
  for (const record of world.records.all().reverse()) {
    const { storageClass, volume } = record;
    if (!storageClass || (volume && world.isInUse(volume))) continue;
    // A trial cannot see the claims of this node's agent, or of other nodes.
    const why = mayPredateClaim(storageClass)
      ? `the class "${storageClass.metadata.name}" gives other claims the same directory`
      : whyNotOurs(record, [], world);
    const plan = planReclaim(record, world);
    if (why) spared.push(`The volume of claim ${plan.claim} is kept: ${why}.`);
    const verdict = why
      ? { action: "forget" as const, outcome: `kept: ${why}` }
      : { action: "delete" as const, outcome: "deleted" };
    await reclaimer.reclaim(record, { ...plan, ...verdict }, { entirely: true });
  }
  return spared;
}
