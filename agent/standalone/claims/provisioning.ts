/**
 * Gets a claim its volume. The volume has one name for good, and every order that may have made it stays on record
 * until the volume is bound or deleted.
 */

import { randomUUID } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { refusal, VolumeError } from "../../../lib/errors.ts";
import type { Claim, PersistentVolume } from "../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../../lib/kubernetes/quantity.ts";
import { CsiError, unless } from "../../../plugins/csi/driver.ts";
import { PLANNED } from "../../plan/operation.ts";
import type { ObjectStore } from "../../sources/store.ts";
import type { Made } from "../provisioners/provisioner.ts";
import { provisionerFor, type StorageParts } from "../provisioners/storage.ts";
import { capacityOf, requestOf } from "./binder.ts";
import { mayPredateClaim, otherHolder } from "./holders.ts";
import { type ClaimRecord, type ClaimRecords, claimKey, type Order, type StorageClass } from "./records.ts";

export interface StepParts extends StorageParts {
  store: ObjectStore;
  records: ClaimRecords;
  /** The volume of a claim that is bound, by `namespace/name`. */
  volumeOf(claim: string): PersistentVolume | undefined;
  isInUse(volume: PersistentVolume): boolean;
  /** Nothing is done, and everything is taken to succeed. */
  rehearsal: boolean;
}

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

function cloneSource(claim: Claim, parts: StepParts): PersistentVolume | undefined {
  const { dataSourceRef, dataSource, volumeAttributesClassName } = claim.spec;
  const { namespace } = claim.metadata;
  const source = dataSourceRef ?? dataSource;
  if (volumeAttributesClassName) throw refusal("UnsupportedField", "volumeAttributesClassName needs a cluster");
  if (!source) return undefined;
  if (source.kind !== "PersistentVolumeClaim")
    throw refusal("UnsupportedField", `a ${source.kind} cannot be a dataSource without a cluster; only a claim can`);
  if ((dataSourceRef?.namespace || namespace) !== namespace)
    throw refusal("UnsupportedField", "dataSourceRef.namespace: only a claim of the same namespace can be cloned");
  const volume = parts.volumeOf(`${namespace}/${source.name}`);
  if (!volume) throw refusal("DataSourceNotBound", `its dataSource, claim "${source.name}", is not found or not bound`);
  // What the source asked for counts, since a driver that rounded that up rounds the clone up too.
  const original = parts.records.get(`${namespace}/${source.name}`)?.claim;
  if (original && requestOf(original) > requestOf(claim)) {
    const size = bytesAsQuantity(requestOf(original));
    throw refusal("InvalidDataSource", `a clone must ask for at least the ${size} of its source`);
  }
  return volume;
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

/** Why a volume that no pod of its claim has had must stay all the same, if it must. */
function whySpared(order: Order, made: Made, { records, store }: StepParts): string | undefined {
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
export async function withdraw(order: Order, parts: StepParts, signal: AbortSignal): Promise<string | undefined> {
  // It would be spared whatever the driver answers, so a driver that keeps failing need not hold this up.
  if (mayPredateClaim(order.storageClass)) return MAY_PREDATE;
  const provisioner = provisionerFor(order.storageClass, parts);
  const made = provisioner.choosesIds
    ? await provisioner.create(order, signal).catch(unless(...NO_SUCH_VOLUME))
    : provisioner.preview(order);
  const spared = made && whySpared(order, made, parts);
  if (made && !spared) await provisioner.delete(order, made, { entirely: true }, signal);
  return spared;
}

/** Makes the volume, in place of one that the claim ordered before it was edited. */
async function create(order: Order, abandoned: Order[], parts: StepParts, signal: AbortSignal): Promise<Made> {
  const provisioner = provisionerFor(order.storageClass, parts);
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
    for (const rival of rivals) await withdraw(rival, parts, signal);
    return provisioner.create(order, signal);
  }
}

/** Turns down a volume that is not what was ordered. No pod has had it through this claim. */
async function reject(order: Order, made: Made, parts: StepParts, signal: AbortSignal): Promise<never> {
  const { storageClass } = order;
  const complaint = `${storageClass.provisioner} made a volume ${made.flaw}`;
  const spared = whySpared(order, made, parts);
  if (spared) throw new VolumeError("DriverNonsense", `${complaint}. It is kept: ${spared}`);
  try {
    await provisionerFor(storageClass, parts).delete(order, made, { entirely: true }, signal);
  } catch (error) {
    throw new VolumeError("DriverNonsense", `${complaint}. Deleting it failed: ${(error as Error).message}`);
  }
  throw refusal("DriverNonsense", complaint);
}

/** Follows the claim and its class as they are now. An order that may have been carried out is repeated as it was. */
export async function provision(
  claim: Claim,
  storageClass: StorageClass,
  parts: StepParts,
  signal: AbortSignal,
): Promise<PersistentVolume> {
  const { records, rehearsal } = parts;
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
    cloneOf: repeated ? repeated.cloneOf : cloneSource(claim, parts),
    edition: repeated ? repeated.edition : 2,
    abandoned: abandoned.length > 0 ? abandoned : undefined,
  };
  const order = orderOf(record, storageClass);
  let made = provisionerFor(storageClass, parts).preview(order);
  if (JSON.stringify(record) !== JSON.stringify(earlier)) await records.save(record);
  try {
    if (!rehearsal) made = await create(order, abandoned, parts, signal);
    if (made.flaw) await reject(order, made, parts, signal);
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
