/** The claims as `status` shows them. */
import { type Claim, fullName, type PersistentVolume } from "../../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../../../lib/kubernetes/quantity.ts";
import type { Binder } from "../binding/binder.ts";
import { type ClaimRecord, claimKey } from "../records.ts";
import { capacityOf, classNameOf } from "../specs.ts";
import { boundVolume, type ClaimsWorld } from "../world.ts";
import type { ClaimReport } from "./claim-report.ts";
import { notesOn } from "./notes.ts";

function stateOf(record: ClaimRecord | undefined, volume: PersistentVolume | undefined): ClaimReport["state"] {
  if (volume) return "Bound";
  return record?.state === "bound" ? "Lost" : "Pending";
}

/** A driver's volume is as large as the node has grown it. */
function shownCapacity(record: ClaimRecord | undefined, { spec }: PersistentVolume): string | undefined {
  return spec.csi || spec.flexVolume ? bytesAsQuantity(record?.capacity ?? 0) : spec.capacity?.storage;
}

function reportOn(claim: Claim, { records, store }: ClaimsWorld, binder: Binder): ClaimReport {
  const record = records.get(claimKey(claim));
  const volume = boundVolume(record, store);
  const step = binder.stepOf(claim);
  const provisioned = record?.storageClass !== undefined;
  const notes = record && volume ? notesOn(claim, record, volume) : [];
  return {
    claim: fullName(claim),
    state: stateOf(record, volume),
    volume: record?.volumeName,
    capacity: volume && shownCapacity(record, volume),
    accessModes: claim.spec.accessModes ?? [],
    storageClass: record?.storageClass?.metadata.name ?? classNameOf(claim),
    reclaimPolicy: volume && (volume.spec.persistentVolumeReclaimPolicy ?? "Retain"),
    provisioned,
    sizeBytes: provisioned && volume?.spec.local ? capacityOf(volume) : undefined,
    notes: notes.length > 0 ? notes : undefined,
    waitingFor: step?.op === "wait" ? step.for : undefined,
    problem: binder.problemOf(claim),
  };
}

export function claimReports(world: ClaimsWorld, binder: Binder): ClaimReport[] {
  const { demand, records, store, isReleased } = world;
  const current = demand.names().flatMap((name) => demand.claim(name) ?? []);
  // The record of a volume that has left the manifests with its claim is of no interest until both come back.
  const released = records
    .all()
    .filter((it) => isReleased(it) && (it.storageClass || store.get("PersistentVolume", it.volumeName)));
  return [
    ...current.map((claim) => reportOn(claim, world, binder)),
    ...released.map(({ claim }): ClaimReport => ({ ...reportOn(claim, world, binder), state: "Released" })),
  ];
}
