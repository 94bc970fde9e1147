/** Carries out the binder's steps, keeping the records true throughout. */
import { randomUUID } from "node:crypto";
import { refusal, VolumeError } from "../../plugins/errors.ts";
import { type Claim, fullName, type PersistentVolume } from "../../plugins/objects.ts";
import { bytesAsQuantity } from "../../plugins/quantity.ts";
import type { PlannedOperation } from "../plan/operation.ts";
import { type ClaimStep, capacityOf, requestOf } from "./binder.ts";
import type { Made, Order } from "./provisioner.ts";
import { type ClaimRecord, type ClaimRecords, claimKey, type StorageClass } from "./records.ts";
import { growStorage, provisionerFor, type StorageParts } from "./storage.ts";

export type Action = Extract<ClaimStep, { op: "bind" | "provision" | "expand" }>;

/** Marks a volume that only a plan has made, and that cannot be looked at. */
export const PLANNED = "volumelet/planned";

export interface StepParts extends StorageParts {
  records: ClaimRecords;
  /** The volume of a claim that is bound, by `namespace/name`. */
  volumeOf(claim: string): PersistentVolume | undefined;
  isInUse(volume: PersistentVolume): boolean;
  /** Nothing is done, and everything is taken to succeed. */
  rehearsal: boolean;
}

function cloneSource(claim: Claim, parts: StepParts): PersistentVolume | undefined {
  const source = claim.spec.dataSourceRef ?? claim.spec.dataSource;
  if (claim.spec.volumeAttributesClassName)
    throw refusal("UnsupportedField", "volumeAttributesClassName needs a cluster");
  if (!source) return undefined;
  if (source.kind !== "PersistentVolumeClaim")
    throw refusal("UnsupportedField", `a ${source.kind} cannot be a dataSource without a cluster; only a claim can`);
  const volume = parts.volumeOf(`${claim.metadata.namespace}/${source.name}`);
  if (!volume) throw refusal("DataSourceNotBound", `its dataSource, claim "${source.name}", is not found or not bound`);
  return volume;
}

function volumeFrom(
  { name, claim, storageClass }: Order,
  { source, bytes = 0 }: Made,
  planned: boolean,
): PersistentVolume {
  return {
    metadata: { name, ...(planned && { annotations: { [PLANNED]: "true" } }) },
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

/** Makes the volume of a record whose name has been stored. The first attempt may have made it already. */
export async function finishProvisioning(
  record: ClaimRecord,
  storageClass: StorageClass,
  parts: StepParts,
  signal: AbortSignal,
): Promise<ClaimRecord> {
  const order = { name: record.volumeName, claim: record.claim, storageClass, cloneOf: record.cloneOf };
  const provisioner = provisionerFor(storageClass, parts);
  const made = parts.rehearsal ? provisioner.preview(order) : await provisioner.create(order, signal);
  const volume = volumeFrom(order, made, parts.rehearsal);
  const bound: ClaimRecord = {
    ...record,
    state: "bound",
    volume,
    cloneOf: undefined,
    deletionSecret: made.deletionSecret,
    capacity: capacityOf(volume),
  };
  await parts.records.save(bound);
  return bound;
}

async function provision(
  claim: Claim,
  storageClass: StorageClass,
  parts: StepParts,
  signal: AbortSignal,
): Promise<ClaimRecord> {
  const { records, rehearsal } = parts;
  const earlier = records.get(claimKey(claim));
  if (earlier) return finishProvisioning(earlier, storageClass, parts, signal);
  const uid = rehearsal ? `(new-${claim.metadata.namespace}.${claim.metadata.name})` : randomUUID();
  const record: ClaimRecord = {
    claim,
    uid,
    state: "provisioning",
    volumeName: `pvc-${uid}`,
    storageClass,
    cloneOf: cloneSource(claim, parts),
  };
  provisionerFor(storageClass, parts).preview({
    name: record.volumeName,
    claim,
    storageClass,
    cloneOf: record.cloneOf,
  });
  await records.save(record);
  try {
    return await finishProvisioning(record, storageClass, parts, signal);
  } catch (error) {
    // Nothing was made, so the next attempt is free to follow a corrected claim or class.
    if (error instanceof VolumeError && error.noEffect) await records.remove(claimKey(claim));
    throw error;
  }
}

async function bind(claim: Claim, volume: PersistentVolume, { records }: StepParts): Promise<void> {
  const { name } = volume.metadata;
  const record: ClaimRecord = {
    claim,
    uid: randomUUID(),
    state: "bound",
    volumeName: name,
    capacity: capacityOf(volume),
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
    const { volume } = await provision(claim, step.storageClass, parts, signal);
    if (!volume) return [];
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
    : await growStorage(volume, { ...step, inUse: parts.isInUse(volume) }, parts, signal);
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
