/** Deletes a provisioned volume, keeping its record true throughout. */
import { messageOf, reasonOf, refusal, VolumeError } from "../../../../lib/errors.ts";
import type { PersistentVolume } from "../../../../lib/kubernetes/objects.ts";
import { provisionerFor } from "../../provisioners/registry.ts";
import { describeLeftovers, openOrders, orderOf, withdraw } from "../orders.ts";
import { type ClaimRecord, claimKey, type Order } from "../records.ts";
import { sharersOf } from "../sharing.ts";
import type { ClaimsWorld } from "../world.ts";
import { policyOfClass } from "./policy.ts";

/** A copy of a root has the same volumes as the original, and knows nothing of that one's pods. */
async function expectNoPodHas(
  name: string,
  doomed: PersistentVolume["spec"],
  { host, records }: ClaimsWorld,
): Promise<void> {
  const names = new Set([name, ...sharersOf(name, doomed, records.all()).map(({ volumeName }) => volumeName)]);
  const inPod = /\/(?:pods\/[^/]+\/volumes\/[^/]+|volumeDevices\/publish)\/([^/]+)/;
  const mount = (await host.mountsWithin("/")).find(({ at }) => names.has(inPod.exec(at)?.[1] ?? ""));
  if (mount) throw refusal("VolumeInUse", `it is still mounted at ${mount.at}`);
}

async function deleteVolume(
  record: ClaimRecord,
  order: Order,
  world: ClaimsWorld,
  options: { entirely: boolean },
  signal: AbortSignal,
): Promise<void> {
  const { records } = world;
  const deleting: ClaimRecord = { ...record, state: "deleting" };
  // At once, so that a claim which comes back this moment gives no pod the volume.
  records.keep(deleting);
  // On a full disk this cannot be noted, and deleting is what makes room.
  await records.save(deleting).catch(() => {});
  const made = { source: record.volume?.spec ?? {}, deletionSecret: record.deletionSecret };
  try {
    // A directory of this node has its own check, since each root has its own copy of that.
    if (!made.source.local) await expectNoPodHas(order.name, made.source, world);
    await provisionerFor(order.storageClass, world).delete(order, made, options, signal);
  } catch (error) {
    if (error instanceof VolumeError && error.noEffect) await records.save(record);
    throw error;
  }
}

/** Deletes a volume that volumelet provisioned, and then its record. Returns what may be left, and why. */
export async function deleteProvisionedVolume(
  record: ClaimRecord,
  world: ClaimsWorld,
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
