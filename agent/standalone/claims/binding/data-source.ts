/** What a new volume is filled from. */

import { refusal } from "../../../../lib/errors.ts";
import type { Claim, PersistentVolume } from "../../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../../../lib/kubernetes/quantity.ts";
import { requestOf } from "../specs.ts";
import type { ClaimsWorld } from "../world.ts";

/** The volume that the claim is a clone of, if it is one. Throws if the claim cannot have what it asks for. */
export function cloneSource(claim: Claim, world: ClaimsWorld): PersistentVolume | undefined {
  const { dataSourceRef, dataSource, volumeAttributesClassName } = claim.spec;
  const { namespace } = claim.metadata;
  const source = dataSourceRef ?? dataSource;
  if (volumeAttributesClassName) throw refusal("UnsupportedField", "volumeAttributesClassName needs a cluster");
  if (!source) return undefined;
  if (source.kind !== "PersistentVolumeClaim")
    throw refusal("UnsupportedField", `a ${source.kind} cannot be a dataSource without a cluster; only a claim can`);
  if ((dataSourceRef?.namespace || namespace) !== namespace)
    throw refusal("UnsupportedField", "dataSourceRef.namespace: only a claim of the same namespace can be cloned");
  const volume = world.volumeOf(`${namespace}/${source.name}`);
  if (!volume) throw refusal("DataSourceNotBound", `its dataSource, claim "${source.name}", is not found or not bound`);
  // What the source asked for counts, since a driver that rounded that up rounds the clone up too.
  const original = world.records.get(`${namespace}/${source.name}`)?.claim;
  if (original && requestOf(original) > requestOf(claim)) {
    const size = bytesAsQuantity(requestOf(original));
    throw refusal("InvalidDataSource", `a clone must ask for at least the ${size} of its source`);
  }
  return volume;
}
