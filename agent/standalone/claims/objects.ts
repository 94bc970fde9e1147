/** The objects of the manifests, with claims and volumes as a cluster would show them. */

import { Topics } from "../../../lib/async/signals.ts";
import { VolumeError } from "../../../lib/errors.ts";
import type { Claim, Kind, ObjectOfKind } from "../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../../lib/kubernetes/quantity.ts";
import { keyOf, type LiveObjects, type ObjectRef, pending } from "../../sources/objects.ts";
import type { Binder } from "./binding/binder.ts";
import { claimRef } from "./demand.ts";
import { type ClaimRecord, claimKey } from "./records.ts";
import { boundVolume, type ClaimsWorld } from "./world.ts";

export class ClaimObjects implements LiveObjects {
  readonly #world: ClaimsWorld;
  readonly #binder: Binder;
  readonly #topics = new Topics();

  constructor(world: ClaimsWorld, binder: Binder) {
    this.#world = world;
    this.#binder = binder;
  }

  /** Tells those who watch the claim with this `namespace/name` to look again. */
  publish(name: string): void {
    this.#topics.publish(keyOf(claimRef(name)));
  }

  watch(ref: ObjectRef, listener: () => void): () => void {
    const subscriptions = [this.#world.store.watch(ref, listener), this.#topics.subscribe(keyOf(ref), listener)];
    return () => {
      for (const unsubscribe of subscriptions) unsubscribe();
    };
  }

  names(kind: Kind, namespace?: string): string[] {
    return this.#world.store.names(kind, namespace);
  }

  get<K extends Kind>(kind: K, name: string, namespace?: string): ObjectOfKind[K] | undefined {
    const { store, records } = this.#world;
    if (kind === "PersistentVolume")
      return (boundVolume(records.holderOf(name), store) ?? store.get(kind, name)) as ObjectOfKind[K] | undefined;
    if (kind !== "PersistentVolumeClaim") return store.get(kind, name, namespace);
    const claim = this.#world.demand.claim(`${namespace}/${name}`);
    return claim && (this.#bound(claim) as ObjectOfKind[K]);
  }

  /** Throws while the claim has no volume that a pod may use. */
  #bound(claim: Claim): Claim {
    const { records } = this.#world;
    const record = records.get(claimKey(claim));
    if (record && isInForce(record, claim) && !records.doubtOf(claimKey(claim))) {
      return {
        ...claim,
        metadata: { ...claim.metadata, uid: undefined },
        spec: { ...claim.spec, volumeName: record.volumeName },
        status: { phase: "Bound", capacity: { storage: bytesAsQuantity(record.capacity ?? 0) } },
      };
    }
    const problem = this.#binder.problemOf(claim);
    if (problem) throw new VolumeError(problem.reason, problem.message);
    throw pending(`claim "${claim.metadata.name}" to be bound`);
  }
}

/** A claim that now names another of the manifests' volumes is about to be bound to that one. */
function isInForce(record: ClaimRecord, claim: Claim): boolean {
  const namesAnother = (claim.spec.volumeName ?? record.volumeName) !== record.volumeName;
  return record.state === "bound" && (!!record.volume || !namesAnother);
}
