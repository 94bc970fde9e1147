/** Joins claims with what was measured of their volumes. */

import type { Problem } from "../../../lib/problem.ts";
import { bytes } from "../../../lib/text/terminal.ts";
import type { VolumeStats } from "../../../plugins/plugin.ts";

interface Claim {
  claim: string;
  volume?: string;
  capacity?: string;
  sizeBytes?: number;
  usage?: VolumeStats;
  notes?: Problem[];
}

interface User {
  volumes: { persistentVolume?: string; usage?: VolumeStats }[];
  notes?: Problem[];
}

/** A directory has no size of its own, so it is measured against its claim's. */
function against({ sizeBytes }: Claim, usage: VolumeStats | undefined): VolumeStats | undefined {
  if (sizeBytes === undefined || usage?.usedBytes === undefined) return usage;
  const left = Math.max(sizeBytes - usage.usedBytes, 0);
  return { ...usage, capacityBytes: sizeBytes, availableBytes: Math.min(left, usage.availableBytes ?? left) };
}

function overfilled({ claim, capacity, sizeBytes }: Claim, usage: VolumeStats | undefined): Problem[] {
  if (sizeBytes === undefined || (usage?.usedBytes ?? 0) <= sizeBytes) return [];
  const message = `claim ${claim} holds ${bytes(usage?.usedBytes)}, more than its size of ${capacity}. Nothing stops a directory from filling its disk: raise the claim's size, or remove files`;
  return [{ reason: "ClaimOverSize", message }];
}

/** Gives each claim its volume's usage, and each pod the notes of the claims that it uses. */
export function withClaimUsage<P extends User, C extends Claim>(parts: {
  pods: P[];
  claims: C[];
}): { pods: P[]; claims: C[] } {
  const measured = new Map<string, VolumeStats>();
  for (const { persistentVolume, usage } of parts.pods.flatMap((pod) => pod.volumes))
    if (persistentVolume && usage) measured.set(persistentVolume, usage);

  const claims = parts.claims.map((claim) => {
    const usage = against(claim, measured.get(claim.volume ?? "") ?? claim.usage);
    const notes = [...(claim.notes ?? []), ...overfilled(claim, usage)];
    return { ...claim, usage, notes: notes.length > 0 ? notes : undefined };
  });
  const byVolume = new Map(claims.flatMap((claim) => (claim.volume ? [[claim.volume, claim] as const] : [])));
  const pods = parts.pods.map((pod) => {
    const used = pod.volumes.map(({ persistentVolume }) => byVolume.get(persistentVolume ?? ""));
    const volumes = pod.volumes.map((volume, index) => {
      const claim = used[index];
      return claim ? { ...volume, usage: against(claim, volume.usage) } : volume;
    });
    const notes = [...(pod.notes ?? []), ...used.flatMap((claim) => claim?.notes ?? [])];
    return { ...pod, volumes, notes };
  });
  return { pods, claims };
}
