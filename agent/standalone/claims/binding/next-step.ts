/** Decides what becomes of a claim next. This does no I/O. */

import { isDeepStrictEqual } from "node:util";
import type { Claim, PersistentVolume } from "../../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../../../lib/kubernetes/quantity.ts";
import { didYouMean } from "../../../../lib/text/suggest.ts";
import { type ClaimRecord, ownerOf } from "../records.ts";
import { BUILT_IN_CLASS, capacityOf, classNamed, classNameOf, modeOf, requestOf, type StorageClass } from "../specs.ts";
import { type BinderWorld, closestVolume, whyTaken } from "./fit.ts";

export type ClaimStep =
  | { op: "rest" }
  | { op: "bind"; volume: PersistentVolume }
  | { op: "provision"; storageClass: StorageClass; why: string }
  | { op: "expand"; from: number; to: number }
  | { op: "wait"; for: string }
  | { op: "problem"; reason: string; message: string };

export type Action = Extract<ClaimStep, { op: "bind" | "provision" | "expand" }>;

const problem = (reason: string, message: string): ClaimStep => ({ op: "problem", reason, message });

const isDefault = ({ metadata: { annotations = {} } }: StorageClass): boolean =>
  ["", "beta."].some((stage) => annotations[`storageclass.${stage}kubernetes.io/is-default-class`] === "true");

/** A claim that names its volume gets it whatever its class and size, as long as it is free and of the right mode. */
function bindByName(claim: Claim, name: string, world: BinderWorld): ClaimStep {
  const volume = world.volume(name);
  if (!volume) {
    const hint = didYouMean(
      name,
      world.volumes().map(({ metadata }) => metadata.name),
    );
    return problem("PersistentVolumeNotFound", `it names the PersistentVolume "${name}", which is not found.${hint}`);
  }
  if (modeOf(volume) !== modeOf(claim)) {
    return problem(
      "VolumeModeMismatch",
      `its volumeMode is ${modeOf(claim)}, and that of PersistentVolume "${name}" is ${modeOf(volume)}`,
    );
  }
  const taken = whyTaken(volume, claim, world);
  return taken
    ? problem("ClaimNotBound", `it cannot have PersistentVolume "${name}": ${taken}`)
    : { op: "bind", volume };
}

function findVolume(claim: Claim, world: BinderWorld): ClaimStep {
  const named = classNameOf(claim);
  const chosenDefault = world.classes().findLast(isDefault);
  // Without a default class of the user's, a bare claim first tries the volumes that have no class, as it would in a cluster.
  const className = named ?? chosenDefault?.metadata.name ?? "";
  const storageClass = classNamed(named ?? chosenDefault?.metadata.name ?? BUILT_IN_CLASS.metadata.name, world);
  const best = closestVolume(claim, className, world);
  const fits = best?.misfits.length === 0;
  if (best && fits && best.reserved) return { op: "bind", volume: best.volume };
  if (storageClass?.volumeBindingMode === "WaitForFirstConsumer" && !world.hasConsumer)
    return { op: "wait", for: "a pod that uses it" };
  if (world.unreadStorage) {
    return problem(
      "ClaimNotBound",
      `it is not bound while ${world.unreadStorage} cannot be read, which may tell of its volume or its class`,
    );
  }
  if (best && fits) return { op: "bind", volume: best.volume };

  const closest = best
    ? `the closest PersistentVolume is "${best.volume.metadata.name}", but ${best.misfits.join(", and ")}`
    : "there is no PersistentVolume";
  const stuck = (reason: string, why: string): ClaimStep => problem(reason, `${why}; ${closest}`);
  if (named === "")
    return stuck("NoVolumeFits", "no volume fits, and with an empty storageClassName none is provisioned");
  if (!storageClass) {
    const hint = didYouMean(
      className,
      [...world.classes(), BUILT_IN_CLASS].map(({ metadata }) => metadata.name),
    );
    return problem("StorageClassNotFound", `its StorageClass "${className}" is not found, and ${closest}.${hint}`);
  }
  if (storageClass.provisioner === "kubernetes.io/no-provisioner")
    return stuck("NoVolumeFits", `no volume fits, and the class "${className}" provisions none`);
  if (claim.spec.selector)
    return stuck("NoVolumeFits", "no volume fits, and none is provisioned for a claim with a selector");
  return { op: "provision", storageClass, why: closest };
}

/** A field that has been edited, although a bound claim cannot follow it. */
function changedField(claim: Claim, record: ClaimRecord, volume: PersistentVolume): string | undefined {
  if (claim.spec.volumeName && claim.spec.volumeName !== record.volumeName) return "volumeName";
  if (modeOf(claim) !== modeOf(record.claim)) return "volumeMode";
  const className = classNameOf(claim);
  if (className !== classNameOf(record.claim) && className !== (classNameOf(volume) ?? "")) return "storageClassName";
  return undefined;
}

function tendBound(claim: Claim, record: ClaimRecord, world: BinderWorld): ClaimStep {
  const volume = record.volume ?? world.volume(record.volumeName);
  if (!volume)
    return problem(
      "PersistentVolumeNotFound",
      `it is bound to the PersistentVolume "${record.volumeName}", which is no longer in the manifests`,
    );
  const changed = changedField(claim, record, volume);
  if (changed)
    return problem(
      "ClaimChanged",
      `its ${changed} has changed, but it keeps the volume "${record.volumeName}" and its data. For a new volume, rename the claim`,
    );

  const from = Math.max(record.size ?? 0, capacityOf(volume));
  const to = requestOf(claim);
  if (to <= from || to <= requestOf(record.claim)) return { op: "rest" };
  const storageClass = classNamed(classNameOf(volume), world) ?? record.storageClass;
  if (storageClass?.allowVolumeExpansion) return { op: "expand", from, to };
  return problem(
    "ExpansionNotAllowed",
    `it stays at ${bytesAsQuantity(from)}: to grow, it needs a StorageClass with allowVolumeExpansion`,
  );
}

/** A claim that has no volume yet follows every edit. */
function tendUnfinished(claim: Claim, record: ClaimRecord, world: BinderWorld): ClaimStep {
  const step = planClaim(claim, undefined, world);
  const { storageClass, refused } = record;
  const isStuck = step.op === "problem" || step.op === "wait";
  // The first attempt may have made the volume, so it is finished even if its class or its pod has gone.
  if (isStuck && storageClass && !refused && isDeepStrictEqual(claim.spec, record.claim.spec))
    return { op: "provision", storageClass, why: "an earlier attempt did not finish" };
  return step;
}

export function planClaim(claim: Claim, record: ClaimRecord | undefined, world: BinderWorld): ClaimStep {
  if (record?.state === "deleting") {
    if (ownerOf(claim)) return { op: "wait", for: "its old volume to be deleted" };
    return problem(
      "ClaimNotBound",
      'its old volume is half deleted. Take the claim out of the manifests, and run "volumelet prune" again',
    );
  }
  if (record?.state === "provisioning") return tendUnfinished(claim, record, world);
  const { volumeName } = claim.spec;
  // Naming another of the manifests' volumes loses nothing, since volumelet made neither.
  if (volumeName && (!record || (!record.volume && record.volumeName !== volumeName)))
    return bindByName(claim, volumeName, world);
  return record ? tendBound(claim, record, world) : findVolume(claim, world);
}
