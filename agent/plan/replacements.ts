/** Pairs each pod that a plan replaces with its successor, and finds the fields that force that. */

import type { V1PodSpec } from "@kubernetes/client-node";
import { formatPath, isRecord, type Path } from "../../lib/yaml/yaml.ts";
import type { Layout } from "../../plugins/host/layout.ts";
import { rememberedPods } from "../sources/manifests/memory.ts";
import { immutablePart } from "../sources/manifests/pod-uid.ts";
import type { PlannedOperation } from "./operation.ts";
import type { Rehearsed } from "./pod-facts.ts";

/** The fields are part of `plan -o json`. */
export interface Replacement {
  /** `namespace/name`. */
  pod: string;
  oldUid: string;
  newUid: string;
  /** Empty if the old spec is not known, as for a pod that a kubelet started. */
  fields: FieldChange[];
}

export interface FieldChange {
  field: string;
  change: "added" | "removed" | "changed" | "reordered";
  /** Only for single values that are unlikely to be secret. */
  from?: unknown;
  to?: unknown;
}

/** Plans are pasted into tickets, and these often hold passwords. */
const MAY_BE_SECRET = /\.(env|args|command|options|volumeAttributes|httpHeaders)\b/;

/** A spec that has nothing but this value at this path. */
function specWith(path: Path, value: unknown): V1PodSpec {
  const wrap = (inner: unknown, key: string | number): unknown =>
    typeof key === "number" ? [inner] : { [key]: inner };
  return path.reduceRight(wrap, value) as V1PodSpec;
}

/** The names of a list's items, if each has its own. */
function namesOf(items: unknown[]): string[] | undefined {
  const names = items.flatMap((item) => (isRecord(item) && typeof item.name === "string" ? item.name : []));
  return new Set(names).size === items.length ? names : undefined;
}

function listChanges(before: unknown[], after: unknown[], path: Path, field: string): FieldChange[] {
  const oldNames = namesOf(before);
  const newNames = namesOf(after);
  if (!oldNames || !newNames) {
    const longer = before.length > after.length ? before : after;
    return longer.flatMap((_, index) => changes(before[index], after[index], [...path, 0], `${field}[${index}]`));
  }
  return [...new Set([...oldNames, ...newNames])].flatMap((name) =>
    changes(before[oldNames.indexOf(name)], after[newNames.indexOf(name)], [...path, 0], `${field}[${name}]`),
  );
}

function changes(before: unknown, after: unknown, path: Path, field: string): FieldChange[] {
  // The rule that gives a pod its UID is the judge, so an image or a default that is written out is not blamed.
  if (immutablePart(specWith(path, before)) === immutablePart(specWith(path, after))) return [];
  if (isRecord(before) && isRecord(after)) {
    const keys = Object.keys({ ...before, ...after });
    return keys.flatMap((key) => changes(before[key], after[key], [...path, key], formatPath([field, key])));
  }
  const oldItems = before ?? [];
  const newItems = after ?? [];
  if (Array.isArray(oldItems) && Array.isArray(newItems)) {
    const found = listChanges(oldItems, newItems, path, field);
    return found.length > 0 ? found : [{ field, change: "reordered" }];
  }
  const shown = (value: unknown): unknown =>
    typeof value === "object" || MAY_BE_SECRET.test(field) ? undefined : value;
  if (before === undefined) return [{ field, change: "added", to: shown(after) }];
  if (after === undefined) return [{ field, change: "removed", from: shown(before) }];
  return [{ field, change: "changed", from: shown(before), to: shown(after) }];
}

/** Two pods of one name have different UIDs either for their specs, or because a manifest says so. */
function forcingFields(before: V1PodSpec, after: V1PodSpec): FieldChange[] {
  const found = changes(before, after, [], "spec");
  return found.length > 0 ? found : [{ field: "metadata.uid", change: "changed" }];
}

export function replacementsAmong(
  pods: Rehearsed[],
  operations: PlannedOperation[],
  layout: Layout,
): Replacement[] | undefined {
  const touched = new Set(operations.map(({ podUid }) => podUid));
  const successors = new Map(pods.flatMap(({ wanted, name, pod }) => (wanted && pod ? [[name, pod]] : [])));
  const pairs = pods.flatMap((old) => {
    const successor = successors.get(old.name);
    return successor && !old.wanted && touched.has(old.uid) ? { old, successor } : [];
  });
  if (pairs.length === 0) return undefined;
  const remembered = rememberedPods(layout);
  return pairs.map(({ old, successor }) => {
    const before = remembered.get(old.uid);
    const fields = before ? forcingFields(before.spec, successor.spec) : [];
    return { pod: old.name, oldUid: old.uid, newUid: successor.metadata.uid, fields };
  });
}
