/** What becomes of a volume whose claim has left the manifests. */

import { existsSync } from "node:fs";
import { fullName } from "../../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../../../lib/kubernetes/quantity.ts";
import { canonical, isWithin } from "../../../../plugins/host/layout.ts";
import { provisionerFor } from "../../provisioners/registry.ts";
import { DATA_MISSING } from "../local-place.ts";
import { describeLeftovers, openOrders } from "../orders.ts";
import { type ClaimRecord, claimKey, ownerOf } from "../records.ts";
import { mayPredateClaim, otherHolder } from "../sharing.ts";
import { capacityOf } from "../specs.ts";
import type { ClaimsWorld } from "../world.ts";
import { whyStillWanted } from "./keepers.ts";
import { policyOf, recordedVolume } from "./policy.ts";

/** The fields are part of `prune -o json`. */
export interface Reclaim {
  /** `namespace/name`. */
  claim: string;
  uid: string;
  volume: string;
  capacity?: string;
  reclaimPolicy: string;
  /** `forget` removes only the record, of a volume that is no longer in the manifests or was never bound. */
  action: "delete" | "forget" | "keep";
  /** What happens to the data, and why. */
  outcome: string;
  /** After pruning. */
  done?: boolean;
  error?: string;
}

type Verdict = Pick<Reclaim, "action" | "outcome">;

const keep = (why: string): Verdict => ({ action: "keep", outcome: `kept: ${why}` });

/** What would become of the volume if nobody else had its storage. */
function judgeAlone(record: ClaimRecord, world: ClaimsWorld): Verdict {
  const { storageClass, claim } = record;
  const volume = recordedVolume(record, world);
  const orders = openOrders(record);
  const forget = (what: string): Verdict => ({
    action: "forget",
    outcome: orders.length > 0 ? `${what}; ${describeLeftovers(orders)}` : what,
  });

  if (world.isInUse(volume ?? { metadata: { name: record.volumeName }, spec: {} }))
    return keep("it is still attached or mounted");
  const wanted = !ownerOf(claim) && whyStillWanted(claim, world.store);
  if (wanted) return keep(wanted);
  if (!storageClass)
    return volume
      ? keep("volumelet deletes only volumes that it provisioned")
      : forget("untouched: only the binding is forgotten");
  const isRetained = policyOf(record, world) === "Retain";
  if (!volume && (isRetained || orders.length === 0)) return forget("none: the claim never got a volume");
  if (!volume && orders.every((order) => mayPredateClaim(order.storageClass)))
    return forget("untouched: its directory may be older than the claim");
  if (isRetained) return keep("its reclaim policy is Retain");
  return { action: "delete", outcome: provisionerFor(storageClass, world).fate(storageClass) };
}

/** Why deleting a provisioned volume might take more than its claim's own data, if it might. */
export function whyNotOurs(record: ClaimRecord, others: ClaimRecord[], world: ClaimsWorld): string | undefined {
  const { records, store, host } = world;
  const { volume, volumeName } = record;
  if (!volume) return undefined;
  const doubt = records.doubtOf(claimKey(record.claim));
  if (doubt && doubt.reason !== DATA_MISSING) return doubt.message;
  const place = volume.spec.local && canonical(volume.spec.local.path);
  // A copy of this root has the same symlink, and may still want what is behind it.
  if (place && !ownerOf(record.claim) && !isWithin(place, canonical(host.layout.root)) && existsSync(place))
    return `it is at ${place}, outside this root directory. Remove that by hand, and prune again`;
  const [damaged] = records.damaged;
  if (volume.spec.csi && damaged) return `the record ${damaged} is damaged, and its claim may have the same storage`;
  const heir = store.list("PersistentVolumeClaim").find(({ spec }) => spec.volumeName === volumeName);
  if (heir) return `claim ${fullName(heir)} names it`;
  return otherHolder(volumeName, volume.spec, others, store);
}

function judge(record: ClaimRecord, world: ClaimsWorld): Verdict {
  const verdict = judgeAlone(record, world);
  if (verdict.action !== "delete") return verdict;
  const key = claimKey(record.claim);
  const others = world.records.all().filter(({ claim }) => claimKey(claim) !== key);
  if (!whyNotOurs(record, others, world)) return verdict;
  // Claims that share their storage go together. An ephemeral one goes unasked, so it takes no lasting one along.
  const goesToo = (other: ClaimRecord): boolean =>
    world.isReleased(other) &&
    // A driver may not find an unfinished clone once its source has gone.
    !other.cloneOf &&
    (!ownerOf(record.claim) || !!ownerOf(other.claim)) &&
    judgeAlone(other, world).action === "delete";
  const staying = others.filter((other) => !goesToo(other));
  const why = whyNotOurs(record, staying, world);
  return why ? keep(why) : verdict;
}

export function planReclaim(record: ClaimRecord, world: ClaimsWorld): Reclaim {
  const volume = recordedVolume(record, world);
  const { size = 0 } = record;
  return {
    claim: fullName(record.claim),
    uid: record.uid,
    volume: record.volumeName,
    capacity: volume && size > capacityOf(volume) ? bytesAsQuantity(size) : volume?.spec.capacity?.storage,
    reclaimPolicy: policyOf(record, world),
    ...judge(record, world),
  };
}
