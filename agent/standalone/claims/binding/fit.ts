/** Whether a PersistentVolume can be given to a claim, and which does best. This does no I/O. */
import { type Claim, fullName, type NodeFacts, type PersistentVolume } from "../../../../lib/kubernetes/objects.ts";
import { describeMismatch, matchesLabels, matchesNode } from "../../../../lib/kubernetes/selectors.ts";
import { capacityOf, classNameOf, modeOf, requestOf, type StorageClass } from "../specs.ts";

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

const isReservedFor = ({ spec: { claimRef } }: PersistentVolume, claim: Claim): boolean =>
  claimRef?.name === claim.metadata.name && (claimRef.namespace ?? "default") === claim.metadata.namespace;

/** Why a volume is not free for a claim. A released one is, but only for a claim that asks for it by name. */
export function whyTaken(volume: PersistentVolume, claim: Claim, world: BinderWorld): string | undefined {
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

export interface Candidate {
  volume: PersistentVolume;
  /** Empty if it fits. */
  misfits: string[];
  /** Its claimRef names the claim. */
  reserved: boolean;
}

/** The volume with the fewest misfits. Among equals it is the one that is reserved for the claim, or the smallest. */
export function closestVolume(claim: Claim, className: string, world: BinderWorld): Candidate | undefined {
  return world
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
    )[0];
}
