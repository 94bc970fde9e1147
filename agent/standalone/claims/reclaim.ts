/** What becomes of a volume whose claim has left the manifests. */

import { existsSync } from "node:fs";
import { messageOf, reasonOf, refusal, VolumeError } from "../../../lib/errors.ts";
import { fullName, type PersistentVolume } from "../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../../lib/kubernetes/quantity.ts";
import { canonical, isWithin } from "../../../plugins/host/layout.ts";
import { provisionerFor } from "../provisioners/storage.ts";
import { capacityOf, classNamed } from "./binder.ts";
import { mayPredateClaim, otherHolder, sharersOf } from "./holders.ts";
import { whyStillWanted } from "./keepers.ts";
import { DATA_MISSING } from "./local-place.ts";
import { describeLeftovers } from "./notes.ts";
import { openOrders, orderOf, type StepParts, withdraw } from "./provisioning.ts";
import { type ClaimRecord, claimKey, type Order, ownerOf, type StorageClass } from "./records.ts";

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

export interface ReclaimWorld extends StepParts {
  classes(): StorageClass[];
  isReleased(record: ClaimRecord): boolean;
}

type Verdict = Pick<Reclaim, "action" | "outcome">;

const keep = (why: string): Verdict => ({ action: "keep", outcome: `kept: ${why}` });

function volumeOf(record: ClaimRecord, { objects }: ReclaimWorld): PersistentVolume | undefined {
  return record.storageClass ? record.volume : objects.get("PersistentVolume", record.volumeName);
}

function policyOfClass(recorded: StorageClass, world: ReclaimWorld): string {
  // A class that has since been changed to Retain is believed too: that is how a user changes their mind.
  if (classNamed(recorded.metadata.name, world)?.reclaimPolicy === "Retain") return "Retain";
  return recorded.reclaimPolicy ?? "Delete";
}

function policyOf(record: ClaimRecord, world: ReclaimWorld): string {
  if (record.retained) return "Retain";
  if (record.storageClass) return policyOfClass(record.storageClass, world);
  return volumeOf(record, world)?.spec.persistentVolumeReclaimPolicy ?? "Retain";
}

/** What would become of the volume if nobody else had its storage. */
function judgeAlone(record: ClaimRecord, world: ReclaimWorld): Verdict {
  const { storageClass, claim } = record;
  const volume = volumeOf(record, world);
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
export function whyNotOurs(record: ClaimRecord, others: ClaimRecord[], world: ReclaimWorld): string | undefined {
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

function judge(record: ClaimRecord, world: ReclaimWorld): Verdict {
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

export function planReclaim(record: ClaimRecord, world: ReclaimWorld): Reclaim {
  const volume = volumeOf(record, world);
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

/** A copy of a root has the same volumes as the original, and knows nothing of that one's pods. */
async function expectNoPodHas(
  name: string,
  doomed: PersistentVolume["spec"],
  { host, records }: StepParts,
): Promise<void> {
  const names = new Set([name, ...sharersOf(name, doomed, records.all()).map(({ volumeName }) => volumeName)]);
  const inPod = /\/(?:pods\/[^/]+\/volumes\/[^/]+|volumeDevices\/publish)\/([^/]+)/;
  const mount = (await host.mountsWithin("/")).find(({ at }) => names.has(inPod.exec(at)?.[1] ?? ""));
  if (mount) throw refusal("VolumeInUse", `it is still mounted at ${mount.at}`);
}

async function deleteVolume(
  record: ClaimRecord,
  order: Order,
  parts: StepParts,
  options: { entirely: boolean },
  signal: AbortSignal,
): Promise<void> {
  const { records } = parts;
  const deleting: ClaimRecord = { ...record, state: "deleting" };
  // At once, so that a claim which comes back this moment gives no pod the volume.
  records.keep(deleting);
  // On a full disk this cannot be noted, and deleting is what makes room.
  await records.save(deleting).catch(() => {});
  const made = { source: record.volume?.spec ?? {}, deletionSecret: record.deletionSecret };
  try {
    // A directory of this node has its own check, since each root has its own copy of that.
    if (!made.source.local) await expectNoPodHas(order.name, made.source, parts);
    await provisionerFor(order.storageClass, parts).delete(order, made, options, signal);
  } catch (error) {
    if (error instanceof VolumeError && error.noEffect) await records.save(record);
    throw error;
  }
}

/** Deletes a volume that volumelet provisioned, and then its record. Returns what may be left, and why. */
export async function reclaim(
  record: ClaimRecord,
  world: ReclaimWorld,
  options: { entirely: boolean },
  signal: AbortSignal,
): Promise<string[]> {
  const { storageClass, volume } = record;
  const key = claimKey(record.claim);
  if (storageClass && volume) await deleteVolume(record, orderOf(record, storageClass), world, options, signal);
  const remarks: string[] = [];
  for (const order of openOrders(record)) {
    try {
      const isRetained = !options.entirely && policyOfClass(order.storageClass, world) === "Retain";
      const spared = isRetained ? "its reclaim policy is Retain" : await withdraw(order, world, signal);
      if (spared) remarks.push(`${describeLeftovers([order])}, which is kept: ${spared}`);
    } catch (error) {
      const remark = `${describeLeftovers([order])}: ${messageOf(error)}`;
      // The class of an abandoned order was most likely edited because it cannot work, and never will.
      if (record.abandoned?.includes(order) && (volume || !record.refused)) remarks.push(remark);
      else
        throw new VolumeError(
          reasonOf(error, "DeletionFailed"),
          `${remark}. Prune again when that works, or give the volume up by removing ${world.records.fileOf(key)}`,
        );
    }
  }
  await world.records.remove(key);
  return remarks;
}
