import type { V1PersistentVolumeSpec, V1SecretReference } from "@kubernetes/client-node";
import type { Claim, PersistentVolume } from "../../plugins/objects.ts";
import type { StorageClass } from "./records.ts";

export interface Order {
  /** `pvc-<uid>`. Making a volume of this name twice gives the same volume. */
  name: string;
  claim: Claim;
  storageClass: StorageClass;
  /** The volume of the claim that this one is a clone of. */
  cloneOf?: PersistentVolume;
}

export interface Made {
  /** The volume's type, and where it is. */
  source: V1PersistentVolumeSpec;
  /** Its size, if that is more than was asked for. */
  bytes?: number;
  deletionSecret?: V1SecretReference;
}

/** Makes and deletes the volumes of a StorageClass. As with plugins, an error is final only if it says `noEffect`. */
export interface Provisioner {
  /** What `create` will make, as far as that is known beforehand. It does no I/O, and throws if the order is not valid. */
  preview(order: Order): Made;
  create(order: Order, signal: AbortSignal): Promise<Made>;
  /** With `entirely`, nothing is kept or archived, whatever the class says. */
  delete(order: Order, made: Made, options: { entirely: boolean }, signal: AbortSignal): Promise<void>;
  /** Completes "its data is". */
  fate(storageClass: StorageClass): string;
}
