/** Decides what becomes of a claim. This does no I/O. */
import { isDeepStrictEqual } from "node:util";
import { type Claim, fullName, type NodeFacts, type PersistentVolume } from "../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity, units } from "../../../lib/kubernetes/quantity.ts";
import { describeMismatch, matchesLabels, matchesNode } from "../../../lib/kubernetes/selectors.ts";
import { didYouMean } from "../../../lib/text/suggest.ts";
import { type ClaimRecord, ownerOf, type StorageClass } from "./records.ts";

export const LOCAL_PROVISIONER = "volumelet/local";

/** The class of a claim that names none, unless a manifest has a default class or one of this name. */
export const BUILT_IN_CLASS: StorageClass = {
  metadata: { name: "standard" },
  provisioner: LOCAL_PROVISIONER,
  reclaimPolicy: "Delete",
  allowVolumeExpansion: true,
};

export interface BinderWorld {
  node: NodeFacts;
  /** Those in the manifests. */
  volumes(): PersistentVolume[];
  volume(name: string): PersistentVolume | undefined;
  classes(): StorageClass[];
  /** The claim that a volume is bound to, or being bound to. `released` if that claim has left the manifests. */
  holderOf(volume: string): { claim: string; released: boolean } | undefined;
  /** The claims in the manifests that name a volume keep it from all others. */
  isNamedByAClaim(volume: string): boolean;
  hasConsumer: boolean;
  /** A file that cannot be read, and may hold the volume or the class that the claim is meant for. */
  unreadStorage?: string;
}

export type ClaimStep =
  | { op: "rest" }
  | { op: "bind"; volume: PersistentVolume }
  | { op: "provision"; storageClass: StorageClass; why: string }
  | { op: "expand"; from: number; to: number }
  | { op: "wait"; for: string }
  | { op: "problem"; reason: string; message: string };

export const requestOf = (claim: Claim): number => units(claim.spec.resources?.requests?.storage ?? "0");
export const capacityOf = (volume: PersistentVolume | undefined): number =>
  units(volume?.spec.capacity?.storage ?? "0");
const modeOf = ({ spec }: Claim | PersistentVolume): string => spec.volumeMode ?? "Filesystem";

/** `undefined` asks for the default class, and "" for none. */
export const classNameOf = ({ metadata, spec }: Claim | PersistentVolume): string | undefined =>
  metadata.annotations?.["volume.beta.kubernetes.io/storage-class"] ?? spec.storageClassName;

export function classNamed(name: string | undefined, world: Pick<BinderWorld, "classes">): StorageClass | undefined {
  return [...world.classes(), BUILT_IN_CLASS].find(({ metadata }) => metadata.name === name);
}

const isDefault = ({ metadata: { annotations = {} } }: StorageClass): boolean =>
  ["", "beta."].some((stage) => annotations[`storageclass.${stage}kubernetes.io/is-default-class`] === "true");

const isReservedFor = ({ spec: { claimRef } }: PersistentVolume, claim: Claim): boolean =>
  claimRef?.name === claim.metadata.name && (claimRef.namespace ?? "default") === claim.metadata.namespace;

/** Why a volume is not free for a claim. A released one is, but only for a claim that asks for it by name. */
function whyTaken(volume: PersistentVolume, claim: Claim, world: BinderWorld): string | undefined {
  const { name } = volume.metadata;
  const { claimRef } = volume.spec;
  const chosen = claim.spec.volumeName === name || isReservedFor(volume, claim);
  const holder = world.holderOf(name);
  if (claimRef?.name && !isReservedFor(volume, claim))
    return `its claimRef reserves it for ${claimRef.namespace ?? "default"}/${claimRef.name}`;
  if (holder && holder.claim !== fullName(claim)) {
    if (!holder.released) return `it is bound to ${holder.claim}`;
    if (!chosen)
      return `it holds the data of the released claim ${holder.claim}; name it in volumeName to take it over`;
  }
  return !chosen && world.isNamedByAClaim(name) ? "another claim names it" : undefined;
}

function misfits(volume: PersistentVolume, claim: Claim, className: string, world: BinderWorld): string[] {
  const { accessModes = [], nodeAffinity, capacity } = volume.spec;
  const lacking = (claim.spec.accessModes ?? []).filter((mode) => !accessModes.includes(mode));
  const own = classNameOf(volume) ?? "";
  // A claimRef is a choice made by hand, which the class and the selector do not overrule.
  const reserved = isReservedFor(volume, claim);
  return [
    whyTaken(volume, claim, world),
    !reserved && own !== className && `its class is "${own}", not "${className}"`,
    modeOf(volume) !== modeOf(claim) && `its volumeMode is ${modeOf(volume)}, not ${modeOf(claim)}`,
    lacking.length > 0 && `it lacks the access mode ${lacking.join(" and ")}`,
    capacityOf(volume) < requestOf(claim) &&
      `it has ${capacity?.storage}, and ${claim.spec.resources?.requests?.storage} is asked for`,
    !reserved && !matchesLabels(claim.spec.selector, volume.metadata.labels) && "its labels do not match the selector",
    !matchesNode(nodeAffinity?.required, world.node) && describeMismatch(nodeAffinity?.required, world.node),
  ].filter((misfit) => typeof misfit === "string");
}

/** A claim that names its volume gets it whatever its class and size, as long as it is free and of the right mode. */
function bindByName(claim: Claim, name: string, world: BinderWorld): ClaimStep {
  const volume = world.volume(name);
  if (!volume) {
    const hint = didYouMean(
      name,
      world.volumes().map(({ metadata }) => metadata.name),
    );
    return {
      op: "problem",
      reason: "PersistentVolumeNotFound",
      message: `it names the PersistentVolume "${name}", which is not found.${hint}`,
    };
  }
  if (modeOf(volume) !== modeOf(claim)) {
    return {
      op: "problem",
      reason: "VolumeModeMismatch",
      message: `its volumeMode is ${modeOf(claim)}, and that of PersistentVolume "${name}" is ${modeOf(volume)}`,
    };
  }
  const taken = whyTaken(volume, claim, world);
  return taken
    ? { op: "problem", reason: "ClaimNotBound", message: `it cannot have PersistentVolume "${name}": ${taken}` }
    : { op: "bind", volume };
}

function findVolume(claim: Claim, world: BinderWorld): ClaimStep {
  const named = classNameOf(claim);
  const chosenDefault = world.classes().findLast(isDefault);
  // Without a default class of the user's, a bare claim first tries the volumes that have no class, as it would in a cluster.
  const className = named ?? chosenDefault?.metadata.name ?? "";
  const storageClass = classNamed(named ?? chosenDefault?.metadata.name ?? BUILT_IN_CLASS.metadata.name, world);
  const ranked = world
    .volumes()
    .map((volume) => ({
      volume,
      misfits: misfits(volume, claim, className, world),
      reserved: isReservedFor(volume, claim),
    }))
    .sort(
      (a, b) =>
        a.misfits.length - b.misfits.length ||
        Number(b.reserved) - Number(a.reserved) ||
        capacityOf(a.volume) - capacityOf(b.volume) ||
        (a.volume.metadata.name < b.volume.metadata.name ? -1 : 1),
    );
  const [best] = ranked;
  const fits = best?.misfits.length === 0;
  if (best && fits && best.reserved) return { op: "bind", volume: best.volume };
  if (storageClass?.volumeBindingMode === "WaitForFirstConsumer" && !world.hasConsumer)
    return { op: "wait", for: "a pod that uses it" };
  if (world.unreadStorage) {
    return {
      op: "problem",
      reason: "ClaimNotBound",
      message: `it is not bound while ${world.unreadStorage} cannot be read, which may tell of its volume or its class`,
    };
  }
  if (best && fits) return { op: "bind", volume: best.volume };

  const closest = best
    ? `the closest PersistentVolume is "${best.volume.metadata.name}", but ${best.misfits.join(", and ")}`
    : "there is no PersistentVolume";
  const stuck = (reason: string, why: string): ClaimStep => ({ op: "problem", reason, message: `${why}; ${closest}` });
  if (named === "")
    return stuck("NoVolumeFits", "no volume fits, and with an empty storageClassName none is provisioned");
  if (!storageClass) {
    const hint = didYouMean(
      className,
      [...world.classes(), BUILT_IN_CLASS].map(({ metadata }) => metadata.name),
    );
    return {
      op: "problem",
      reason: "StorageClassNotFound",
      message: `its StorageClass "${className}" is not found, and ${closest}.${hint}`,
    };
  }
  if (storageClass.provisioner === "kubernetes.io/no-provisioner")
    return stuck("NoVolumeFits", `no volume fits, and the class "${className}" provisions none`);
  if (claim.spec.selector)
    return stuck("NoVolumeFits", "no volume fits, and none is provisioned for a claim with a selector");
  return { op: "provision", storageClass, why: closest };
}

function tendBound(claim: Claim, record: ClaimRecord, world: BinderWorld): ClaimStep {
  const volume = record.volume ?? world.volume(record.volumeName);
  const problem = (reason: string, message: string): ClaimStep => ({ op: "problem", reason, message });
  if (!volume)
    return problem(
      "PersistentVolumeNotFound",
      `it is bound to the PersistentVolume "${record.volumeName}", which is no longer in the manifests`,
    );
  const className = classNameOf(claim);
  const changed =
    (claim.spec.volumeName && claim.spec.volumeName !== record.volumeName && "volumeName") ||
    (modeOf(claim) !== modeOf(record.claim) && "volumeMode") ||
    (className !== classNameOf(record.claim) && className !== (classNameOf(volume) ?? "") && "storageClassName");
  if (changed)
    return problem(
      "ClaimChanged",
      `its ${changed} has changed, but it keeps the volume "${record.volumeName}" and its data. For a new volume, rename the claim`,
    );

  const [from, to] = [Math.max(record.size ?? 0, capacityOf(volume)), requestOf(claim)];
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
    return {
      op: "problem",
      reason: "ClaimNotBound",
      message: 'its old volume is half deleted. Take the claim out of the manifests, and run "volumelet prune" again',
    };
  }
  if (record?.state === "provisioning") return tendUnfinished(claim, record, world);
  const { volumeName } = claim.spec;
  // Naming another of the manifests' volumes loses nothing, since volumelet made neither.
  if (volumeName && (!record || (!record.volume && record.volumeName !== volumeName)))
    return bindByName(claim, volumeName, world);
  return record ? tendBound(claim, record, world) : findVolume(claim, world);
}
