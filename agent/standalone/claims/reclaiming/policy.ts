/** Which reclaim policy holds for a claim. Retain wins, whenever it was said. */
import type { PersistentVolume } from "../../../../lib/kubernetes/objects.ts";
import type { ClaimRecord } from "../records.ts";
import { classNamed, type StorageClass } from "../specs.ts";
import type { ClaimsWorld } from "../world.ts";

export function recordedVolume(record: ClaimRecord, { objects }: ClaimsWorld): PersistentVolume | undefined {
  return record.storageClass ? record.volume : objects.get("PersistentVolume", record.volumeName);
}

export function policyOfClass(recorded: StorageClass, world: ClaimsWorld): string {
  // A class that has since been changed to Retain is believed too: that is how a user changes their mind.
  if (classNamed(recorded.metadata.name, world)?.reclaimPolicy === "Retain") return "Retain";
  return recorded.reclaimPolicy ?? "Delete";
}

export function policyOf(record: ClaimRecord, world: ClaimsWorld): string {
  if (record.retained) return "Retain";
  if (record.storageClass) return policyOfClass(record.storageClass, world);
  return recordedVolume(record, world)?.spec.persistentVolumeReclaimPolicy ?? "Retain";
}

/** A class often leaves the manifests with its claims, and a change to Retain must outlast that. */
export function followPolicy(key: string, { records, store }: ClaimsWorld): void {
  const record = records.get(key);
  if (!record?.volume || !record.storageClass) return;
  const current = store.get("StorageClass", record.storageClass.metadata.name);
  if (!current || record.storageClass.reclaimPolicy === "Retain") return;
  const retained = current.reclaimPolicy === "Retain" || undefined;
  if (retained !== record.retained) records.amend({ ...record, retained });
}
