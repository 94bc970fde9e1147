/** Carries out the binder's steps, keeping the records true throughout. */

import { randomUUID } from "node:crypto";
import { type Claim, fullName, type PersistentVolume } from "../../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../../../lib/kubernetes/quantity.ts";
import type { PlannedOperation } from "../../../plan/operation.ts";
import { growStorage } from "../../provisioners/grow.ts";
import { openOrders } from "../orders.ts";
import { type ClaimRecord, claimKey } from "../records.ts";
import { capacityOf } from "../specs.ts";
import type { ClaimsWorld } from "../world.ts";
import type { Action } from "./next-step.ts";
import { provision } from "./provision.ts";

async function recordBinding(claim: Claim, volume: PersistentVolume, { records }: ClaimsWorld): Promise<void> {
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

function pluginOf({ spec }: PersistentVolume): string | undefined {
  if (spec.csi) return "kubernetes.io/csi";
  if (spec.local) return "kubernetes.io/local-volume";
  if (spec.nfs) return "kubernetes.io/nfs";
  if (spec.hostPath) return "kubernetes.io/host-path";
  return spec.flexVolume?.driver;
}

function about(claim: Claim, volume: PersistentVolume): Omit<PlannedOperation, "op"> {
  return { plugin: pluginOf(volume), volume: volume.metadata.name, claim: fullName(claim) };
}

async function bind(claim: Claim, volume: PersistentVolume, world: ClaimsWorld): Promise<PlannedOperation[]> {
  await recordBinding(claim, volume, world);
  // A claim that names its volume was bound by whoever wrote it.
  if (claim.spec.volumeName) return [];
  const detail = volume.spec.capacity?.storage;
  return [{ op: "bind", ...about(claim, volume), detail, reason: "it is the smallest volume that fits" }];
}

async function expand(
  claim: Claim,
  { from, to }: { from: number; to: number },
  world: ClaimsWorld,
  signal: AbortSignal,
): Promise<PlannedOperation[]> {
  const record = world.records.get(claimKey(claim));
  const volume = world.volumeOf(fullName(claim));
  if (!record || !volume) return [];
  const assumed = { bytes: to, onNodeToo: !!(volume.spec.csi ?? volume.spec.flexVolume) };
  const { bytes, onNodeToo } = world.rehearsal
    ? assumed
    : await growStorage(
        volume,
        { from, to, inUse: world.isInUse(volume), provisioned: !!record.storageClass },
        world,
        signal,
      );
  const grown = { ...record.claim, spec: { ...record.claim.spec, resources: claim.spec.resources } };
  await world.records.save({ ...record, claim: grown, size: bytes, capacity: onNodeToo ? record.capacity : bytes });
  const detail = `the storage, ${bytesAsQuantity(from)} to ${bytesAsQuantity(bytes)}`;
  return [{ op: "expand", ...about(claim, volume), detail, reason: "its claim has grown" }];
}

/** Returns the operations that were done. */
export async function carryOut(
  claim: Claim,
  step: Action,
  world: ClaimsWorld,
  signal: AbortSignal,
): Promise<PlannedOperation[]> {
  if (step.op === "bind") return bind(claim, step.volume, world);
  if (step.op === "expand") return expand(claim, step, world, signal);
  const volume = await provision(claim, step.storageClass, world, signal);
  const detail = `${volume.spec.capacity?.storage} from ${step.storageClass.provisioner}`;
  return [
    { op: "provision", ...about(claim, volume), detail, reason: step.why },
    { op: "bind", ...about(claim, volume), reason: "it was made for this claim" },
  ];
}
