import type { V1PersistentVolumeSpec, V1SecretReference } from "@kubernetes/client-node";
import type { NodeFacts, Objects } from "../../../lib/kubernetes/objects.ts";
import type { CsiDrivers } from "../../../plugins/csi/drivers.ts";
import type { FlexDrivers } from "../../../plugins/flexvolume/drivers.ts";
import type { Host } from "../../../plugins/host/host.ts";
import type { Order } from "../claims/records.ts";
import type { StorageClass } from "../claims/specs.ts";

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

export interface StorageParts {
  host: Host;
  objects: Objects;
  node: NodeFacts;
  drivers: CsiDrivers;
  flex: FlexDrivers;
}
