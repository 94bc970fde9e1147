/**
 * Gets a claim its volume. The volume has one name for good, and every order that may have made it stays on record
 * until the volume is bound or deleted.
 */

import { randomUUID } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { messageOf, refusal, VolumeError } from "../../../../lib/errors.ts";
import type { Claim, PersistentVolume } from "../../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../../../lib/kubernetes/quantity.ts";
import { CsiError } from "../../../../plugins/csi/driver.ts";
import { PLANNED } from "../../../plan/operation.ts";
import type { Made } from "../../provisioners/provisioner.ts";
import { provisionerFor } from "../../provisioners/registry.ts";
import { openOrders, orderOf, whySpared, withdraw } from "../orders.ts";
import { type ClaimRecord, claimKey, type Order } from "../records.ts";
import { mayPredateClaim } from "../sharing.ts";
import { capacityOf, requestOf, type StorageClass } from "../specs.ts";
import type { ClaimsWorld } from "../world.ts";
import { cloneSource } from "./data-source.ts";

type Wish = Pick<Order, "claim" | "storageClass">;

/** Within one backend, one name is one volume. */
function isSameBackend({ storageClass: one }: Wish, { storageClass: other }: Wish): boolean {
  return one.provisioner === other.provisioner && isDeepStrictEqual(one.parameters ?? {}, other.parameters ?? {});
}

function isSameWish(one: Wish, other: Wish): boolean {
  const shapeOf = ({ claim, storageClass }: Wish): unknown[] => [
    requestOf(claim),
    claim.spec.accessModes,
    claim.spec.volumeMode ?? "Filesystem",
    claim.spec.dataSourceRef ?? claim.spec.dataSource,
    storageClass.mountOptions ?? [],
  ];
  return isSameBackend(one, other) && isDeepStrictEqual(shapeOf(one), shapeOf(other));
}

function volumeFrom({ name, claim, storageClass }: Order, { source, bytes = 0 }: Made): PersistentVolume {
  return {
    metadata: { name },
    spec: {
      ...source,
      capacity: { storage: bytesAsQuantity(Math.max(bytes, requestOf(claim))) },
      accessModes: claim.spec.accessModes,
      volumeMode: claim.spec.volumeMode,
      storageClassName: storageClass.metadata.name,
      mountOptions: storageClass.mountOptions,
      persistentVolumeReclaimPolicy: storageClass.reclaimPolicy ?? "Delete",
    },
  };
}

/** Makes the volume, in place of one that the claim ordered before it was edited. */
async function create(order: Order, abandoned: Order[], world: ClaimsWorld, signal: AbortSignal): Promise<Made> {
  const provisioner = provisionerFor(order.storageClass, world);
  try {
    return await provisioner.create(order, signal);
  } catch (error) {
    const rivals = abandoned.filter(
      ({ name, storageClass }) =>
        name === order.name &&
        storageClass.provisioner === order.storageClass.provisioner &&
        !mayPredateClaim(storageClass),
    );
    if (!(error instanceof CsiError && error.status === "ALREADY_EXISTS") || rivals.length === 0) throw error;
    for (const rival of rivals) await withdraw(rival, world, signal);
    return provisioner.create(order, signal);
  }
}

/** Turns down a volume that is not what was ordered. No pod has had it through this claim. */
async function reject(order: Order, made: Made, world: ClaimsWorld, signal: AbortSignal): Promise<never> {
  const { storageClass } = order;
  const complaint = `${storageClass.provisioner} made a volume ${made.flaw}`;
  const spared = whySpared(order, made, world);
  if (spared) throw new VolumeError("DriverNonsense", `${complaint}. It is kept: ${spared}`);
  try {
    await provisionerFor(storageClass, world).delete(order, made, { entirely: true }, signal);
  } catch (error) {
    throw new VolumeError("DriverNonsense", `${complaint}. Deleting it failed: ${messageOf(error)}`);
  }
  throw refusal("DriverNonsense", complaint);
}

/** Follows the claim and its class as they are now. An order that may have been carried out is repeated as it was. */
export async function provision(
  claim: Claim,
  storageClass: StorageClass,
  world: ClaimsWorld,
  signal: AbortSignal,
): Promise<PersistentVolume> {
  const { records, rehearsal } = world;
  const earlier = records.get(claimKey(claim));
  const repeated = openOrders(earlier).find((it) => isSameWish(it, { claim, storageClass }));
  const abandoned = openOrders(earlier).filter((it) => !isSameWish(it, { claim, storageClass }));
  const uid = earlier?.uid ?? (rehearsal ? `(new-${claim.metadata.namespace}.${claim.metadata.name})` : randomUUID());
  const record: ClaimRecord = {
    claim,
    uid,
    state: "provisioning",
    volumeName: earlier?.volumeName ?? `pvc-${uid}`,
    storageClass,
    cloneOf: repeated ? repeated.cloneOf : cloneSource(claim, world),
    edition: repeated ? repeated.edition : 2,
    abandoned: abandoned.length > 0 ? abandoned : undefined,
  };
  const order = orderOf(record, storageClass);
  let made = provisionerFor(storageClass, world).preview(order);
  if (JSON.stringify(record) !== JSON.stringify(earlier)) await records.save(record);
  try {
    if (!rehearsal) made = await create(order, abandoned, world, signal);
    if (made.flaw) await reject(order, made, world, signal);
  } catch (error) {
    // A refusal does not end the doubt that an earlier call left.
    if (repeated || !(error instanceof VolumeError && error.noEffect)) throw error;
    const isNameKnown = earlier || error instanceof CsiError || made.flaw;
    if (isNameKnown) await records.save({ ...record, refused: true });
    else await records.remove(claimKey(claim));
    throw error;
  }

  const volume = volumeFrom(order, made);
  if (rehearsal) volume.metadata.annotations = { [PLANNED]: "true" };
  const elsewhere = abandoned.filter((it) => !isSameBackend(it, order));
  await records.save({
    ...record,
    state: "bound",
    volume,
    cloneOf: undefined,
    abandoned: elsewhere.length > 0 ? elsewhere : undefined,
    deletionSecret: made.deletionSecret,
    capacity: capacityOf(volume),
  });
  return volume;
}
