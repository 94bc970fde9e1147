/** What the jobs of this directory share: the manifests, the records, the storage, and what follows from them. */

import { fullName, type PersistentVolume } from "../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../../lib/kubernetes/quantity.ts";
import type { Problem } from "../../../lib/problem.ts";
import type { PlannedOperation } from "../../plan/operation.ts";
import type { ObjectStore } from "../../sources/store.ts";
import type { StorageParts } from "../provisioners/provisioner.ts";
import { Demand } from "./demand.ts";
import { type ClaimRecord, type ClaimRecords, claimKey } from "./records.ts";
import { capacityOf, type StorageClass } from "./specs.ts";

export interface ClaimsParts extends Omit<StorageParts, "objects"> {
  store: ObjectStore;
  records: ClaimRecords;
  /** Nothing is done, and everything is taken to succeed. */
  rehearsal: boolean;
  deadlineMs: number;
  isInUse(volume: PersistentVolume): boolean;
  onOperation(operation: PlannedOperation): void;
  /** The problems of one claim, whenever they may have changed. */
  onProblems(claim: string, problems: Problem[]): void;
}

export interface ClaimsWorld extends ClaimsParts, StorageParts {
  demand: Demand;
  classes(): StorageClass[];
  /** The record of a claim that the manifests ask for, by `namespace/name`. */
  recordOf(claim: string): ClaimRecord | undefined;
  /** The volume of a claim that is bound, by `namespace/name`. */
  volumeOf(claim: string): PersistentVolume | undefined;
  /** Whether the record's claim has left the manifests. */
  isReleased(record: ClaimRecord): boolean;
}

/** The volume of a record that is bound, at the size that it has been grown to. */
export function boundVolume(record: ClaimRecord | undefined, store: ObjectStore): PersistentVolume | undefined {
  if (record?.state !== "bound") return undefined;
  const volume = record.volume ?? store.get("PersistentVolume", record.volumeName);
  const { size = 0 } = record;
  if (!volume || size <= capacityOf(volume)) return volume;
  return { ...volume, spec: { ...volume.spec, capacity: { storage: bytesAsQuantity(size) } } };
}

export function worldOf(parts: ClaimsParts): ClaimsWorld {
  const { store, records } = parts;
  const demand = new Demand(store, records);
  const recordOf = (name: string): ClaimRecord | undefined => {
    const claim = demand.claim(name);
    return claim && records.get(claimKey(claim));
  };
  return {
    ...parts,
    objects: store,
    demand,
    classes: () => store.list("StorageClass"),
    recordOf,
    volumeOf: (name) => boundVolume(recordOf(name), store),
    isReleased({ claim }) {
      const current = demand.claim(fullName(claim));
      return !current || claimKey(current) !== claimKey(claim);
    },
  };
}
