/** What becomes of a volume whose claim has left the manifests. */
import { fullName } from "../../plugins/objects.ts";
import { classNamed } from "./binder.ts";
import { type ClaimRecord, claimKey, type StorageClass } from "./records.ts";
import { finishProvisioning, type StepParts } from "./steps.ts";
import { provisionerFor } from "./storage.ts";

/** The fields are part of `prune -o json`. */
export interface Reclaim {
  /** `namespace/name`. */
  claim: string;
  uid: string;
  volume: string;
  capacity?: string;
  reclaimPolicy: string;
  /** `forget` removes only the record, of a volume that is no longer in the manifests. */
  action: "delete" | "forget" | "keep";
  /** What happens to the data, and why. */
  outcome: string;
  /** After pruning. */
  done?: boolean;
  error?: string;
}

export interface ReclaimWorld extends StepParts {
  classes(): StorageClass[];
  hasConsumer(claim: string): boolean;
}

export function planReclaim(record: ClaimRecord, world: ReclaimWorld): Reclaim {
  const { storageClass, uid, volumeName } = record;
  const claim = fullName(record.claim);
  const volume = record.volume ?? world.objects.get("PersistentVolume", volumeName);
  // A class that has since been changed to Retain is believed too: that is how a user changes their mind.
  const policies = storageClass
    ? [storageClass, classNamed(storageClass.metadata.name, world)].map((it) => it?.reclaimPolicy)
    : [volume?.spec.persistentVolumeReclaimPolicy ?? "Retain"];
  const reclaimPolicy = policies.includes("Retain") ? "Retain" : (policies[0] ?? "Delete");
  const plan = (action: Reclaim["action"], outcome: string): Reclaim => ({
    claim,
    uid,
    volume: volumeName,
    capacity: volume?.spec.capacity?.storage,
    reclaimPolicy,
    action,
    outcome,
  });

  if (world.isInUse(volume ?? { metadata: { name: volumeName }, spec: {} }))
    return plan("keep", "kept: it is still attached or mounted");
  if (claimKey(record.claim) === claim && world.hasConsumer(claim))
    return plan("keep", "kept: a pod in the manifests still names the claim");
  if (!storageClass)
    return volume
      ? plan("keep", "kept: volumelet deletes only volumes that it provisioned")
      : plan("forget", "untouched: only the binding is forgotten");
  if (reclaimPolicy === "Retain") return plan("keep", "kept: its reclaim policy is Retain");
  return plan("delete", provisionerFor(storageClass, world).fate(storageClass));
}

/** Deletes a volume that volumelet provisioned, and then its record. Any other record just goes. */
export async function reclaim(
  released: ClaimRecord,
  parts: StepParts,
  options: { entirely: boolean },
  signal: AbortSignal,
): Promise<void> {
  const { storageClass } = released;
  if (storageClass) {
    // Only making it again tells the id of a volume that may have been made.
    const record = released.volume ? released : await finishProvisioning(released, storageClass, parts, signal);
    // On a full disk this cannot be noted, and deleting is what makes room.
    await parts.records
      .save({ ...record, state: "deleting" })
      .catch(() => parts.records.keep({ ...record, state: "deleting" }));
    const order = { name: record.volumeName, claim: record.claim, storageClass };
    try {
      await provisionerFor(storageClass, parts).delete(
        order,
        { source: record.volume?.spec ?? {}, deletionSecret: record.deletionSecret },
        options,
        signal,
      );
    } catch (error) {
      if ((error as { noEffect?: boolean }).noEffect) await parts.records.save(record);
      throw error;
    }
  }
  await parts.records.remove(claimKey(released.claim));
}
