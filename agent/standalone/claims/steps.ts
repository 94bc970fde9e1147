/** Carries out the binder's steps, keeping the records true throughout. */
import { randomUUID } from "node:crypto";
import { type Claim, fullName, type PersistentVolume } from "../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../../lib/kubernetes/quantity.ts";
import type { PlannedOperation } from "../../plan/operation.ts";
import { growStorage } from "../provisioners/storage.ts";
import { type ClaimStep, capacityOf } from "./binder.ts";
import { openOrders, provision, type StepParts } from "./provisioning.ts";
import { type ClaimRecord, claimKey } from "./records.ts";

export type Action = Extract<ClaimStep, { op: "bind" | "provision" | "expand" }>;

async function bind(claim: Claim, volume: PersistentVolume, { records }: StepParts): Promise<void> {
  const { name } = volume.metadata;
  const abandoned = openOrders(records.get(claimKey(claim)));
  const record: ClaimRecord = {
    claim,
    uid: randomUUID(),
    state: "bound",
    volumeName: name,
    capacity: capacityOf(volume),
    abandoned: abandoned.length > 0 ? abandoned : undefined,
  };
  const released = records.holderOf(name);
  // The manifest itself says so, and a full disk is no reason to keep the pod from its volume.
  if (claim.spec.volumeName) records.keep(record);
  await records.save(record);
  if (released && claimKey(released.claim) !== claimKey(claim)) await records.remove(claimKey(released.claim));
}

const pluginOf = ({ spec }: PersistentVolume): string | undefined =>
  spec.csi
    ? "kubernetes.io/csi"
    : spec.local
      ? "kubernetes.io/local-volume"
      : spec.nfs
        ? "kubernetes.io/nfs"
        : spec.hostPath
          ? "kubernetes.io/host-path"
          : spec.flexVolume?.driver;

/** Returns the operations that were done. */
export async function carryOut(
  claim: Claim,
  step: Action,
  parts: StepParts,
  signal: AbortSignal,
): Promise<PlannedOperation[]> {
  const about = (volume: PersistentVolume): Omit<PlannedOperation, "op"> => ({
    plugin: pluginOf(volume),
    volume: volume.metadata.name,
    claim: fullName(claim),
  });
  if (step.op === "bind") {
    await bind(claim, step.volume, parts);
    // A claim that names its volume was bound by whoever wrote it.
    return claim.spec.volumeName
      ? []
      : [
          {
            op: "bind",
            ...about(step.volume),
            detail: step.volume.spec.capacity?.storage,
            reason: "it is the smallest volume that fits",
          },
        ];
  }
  if (step.op === "provision") {
    const volume = await provision(claim, step.storageClass, parts, signal);
    const detail = `${volume.spec.capacity?.storage} from ${step.storageClass.provisioner}`;
    return [
      { op: "provision", ...about(volume), detail, reason: step.why },
      { op: "bind", ...about(volume), reason: "it was made for this claim" },
    ];
  }
  const [record, volume] = [parts.records.get(claimKey(claim)), parts.volumeOf(fullName(claim))];
  if (!record || !volume) return [];
  const assumed = { bytes: step.to, onNodeToo: !!(volume.spec.csi ?? volume.spec.flexVolume) };
  const { bytes, onNodeToo } = parts.rehearsal
    ? assumed
    : await growStorage(
        volume,
        { ...step, inUse: parts.isInUse(volume), provisioned: !!record.storageClass },
        parts,
        signal,
      );
  const grown = { ...record.claim, spec: { ...record.claim.spec, resources: claim.spec.resources } };
  await parts.records.save({ ...record, claim: grown, size: bytes, capacity: onNodeToo ? record.capacity : bytes });
  return [
    {
      op: "expand",
      ...about(volume),
      detail: `the storage, ${bytesAsQuantity(step.from)} to ${bytesAsQuantity(bytes)}`,
      reason: "its claim has grown",
    },
  ];
}
