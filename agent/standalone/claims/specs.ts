/** What the specs of claims, volumes and classes say, with the defaults filled in. */
import type { Claim, ObjectOfKind, PersistentVolume } from "../../../lib/kubernetes/objects.ts";
import { units } from "../../../lib/kubernetes/quantity.ts";

export type StorageClass = ObjectOfKind["StorageClass"];

export const LOCAL_PROVISIONER = "volumelet/local";

/** The class of a claim that names none, unless a manifest has a default class or one of this name. */
export const BUILT_IN_CLASS: StorageClass = {
  metadata: { name: "standard" },
  provisioner: LOCAL_PROVISIONER,
  reclaimPolicy: "Delete",
  allowVolumeExpansion: true,
};

export const requestOf = (claim: Claim): number => units(claim.spec.resources?.requests?.storage ?? "0");
export const capacityOf = (volume: PersistentVolume | undefined): number =>
  units(volume?.spec.capacity?.storage ?? "0");
export const modeOf = ({ spec }: Claim | PersistentVolume): string => spec.volumeMode ?? "Filesystem";

/** `undefined` asks for the default class, and "" for none. */
export const classNameOf = ({ metadata, spec }: Claim | PersistentVolume): string | undefined =>
  metadata.annotations?.["volume.beta.kubernetes.io/storage-class"] ?? spec.storageClassName;

export function classNamed(name: string | undefined, world: { classes(): StorageClass[] }): StorageClass | undefined {
  return [...world.classes(), BUILT_IN_CLASS].find(({ metadata }) => metadata.name === name);
}
