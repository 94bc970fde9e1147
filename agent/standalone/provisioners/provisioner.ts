import type { V1PersistentVolumeSpec, V1SecretReference } from "@kubernetes/client-node";
import type { Order, StorageClass } from "../claims/records.ts";

export interface Made {
  /** The volume's type, and where it is. */
  source: V1PersistentVolumeSpec;
  /** Its size, if that is more than was asked for. */
  bytes?: number;
  deletionSecret?: V1SecretReference;
  /** Set if it is not what was ordered. Completes "made a volume". */
  flaw?: string;
}

/** Makes and deletes the volumes of a StorageClass. As with plugins, an error is final only if it says `noEffect`. */
export interface Provisioner {
  /** Only `create` tells where a volume is. Otherwise `preview` does. */
  choosesIds: boolean;
  /** What `create` will make, as far as that is known beforehand. It does no I/O, and throws if the order is not valid. */
  preview(order: Order): Made;
  create(order: Order, signal: AbortSignal): Promise<Made>;
  /** With `entirely`, nothing is kept or archived, whatever the class says. */
  delete(order: Order, made: Made, options: { entirely: boolean }, signal: AbortSignal): Promise<void>;
  /** Completes "its data is". */
  fate(storageClass: StorageClass): string;
}
