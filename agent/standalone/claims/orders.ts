/** An order that was sent may have made a volume, whatever came back. It is open until that is bound or deleted. */

import { unless } from "../../../plugins/csi/driver.ts";
import type { Made } from "../provisioners/provisioner.ts";
import { provisionerFor } from "../provisioners/registry.ts";
import { type ClaimRecord, claimKey, type Order } from "./records.ts";
import { mayPredateClaim, otherHolder } from "./sharing.ts";
import type { StorageClass } from "./specs.ts";
import type { ClaimsWorld } from "./world.ts";

/** A driver answers an order for a volume that it has with that volume, so after these the order has made none. */
const NO_SUCH_VOLUME = [
  "ALREADY_EXISTS",
  "INVALID_ARGUMENT",
  "NOT_FOUND",
  "OUT_OF_RANGE",
  "RESOURCE_EXHAUSTED",
  "UNIMPLEMENTED",
];

const MAY_PREDATE = "its directory may be older than the claim";

export function orderOf({ volumeName, claim, cloneOf, edition }: ClaimRecord, storageClass: StorageClass): Order {
  return { name: volumeName, claim, storageClass, cloneOf, edition };
}

/** The orders that may have made a volume which the claim does not have. */
export function openOrders(record: ClaimRecord | undefined): Order[] {
  const abandoned = record?.abandoned ?? [];
  if (!record?.storageClass || record.volume || record.refused) return abandoned;
  return [...abandoned, orderOf(record, record.storageClass)];
}

/** Why a volume that no pod of its claim has had must stay all the same, if it must. */
export function whySpared(order: Order, made: Made, { records, store }: ClaimsWorld): string | undefined {
  if (mayPredateClaim(order.storageClass)) return MAY_PREDATE;
  if (store.coverage !== "complete" || records.damaged.size > 0)
    return "a manifest or a record that cannot be read may tell of the same storage";
  const others = records.all().filter(({ claim }) => claimKey(claim) !== claimKey(order.claim));
  return otherHolder(order.name, made.source, others, store);
}

/**
 * Deletes what an open order may have made. Only repeating the order tells the volume's id.
 * Returns why the volume was left alone, if it was.
 */
export async function withdraw(order: Order, world: ClaimsWorld, signal: AbortSignal): Promise<string | undefined> {
  // It would be spared whatever the driver answers, so a driver that keeps failing need not hold this up.
  if (mayPredateClaim(order.storageClass)) return MAY_PREDATE;
  const provisioner = provisionerFor(order.storageClass, world);
  const made = provisioner.choosesIds
    ? await provisioner.create(order, signal).catch(unless(...NO_SUCH_VOLUME))
    : provisioner.preview(order);
  const spared = made && whySpared(order, made, world);
  if (made && !spared) await provisioner.delete(order, made, { entirely: true }, signal);
  return spared;
}

/** For orders that were neither completed nor withdrawn. */
export function describeLeftovers(orders: Order[]): string {
  const places = new Set(orders.map(({ name, storageClass }) => `${name} in ${storageClass.provisioner}`));
  return `a failed attempt may have left an unused volume, ${[...places].join(" or ")}`;
}
