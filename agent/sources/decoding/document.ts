/** Reads one document of a manifest: an object, or a list of them. */

import { MAX_FILE_BYTES, ReadError } from "../../../lib/yaml/text.ts";
import { type Document, isRecord } from "../../../lib/yaml/yaml.ts";
import { SCHEMA } from "../manifests/generated/schema.ts";
import type { Unit } from "../source.ts";
import { Rules } from "../validation/rules.ts";
import { type Complain, checkShape } from "../validation/shape.ts";
import { validateObject } from "../validation/validate-object.ts";
import { MAX_REPLICAS, type Workload } from "../workloads/workload.ts";
import { complainerOf, complainOfMissing, complainOfTypes } from "./complaints.ts";
import { entriesOf } from "./entries.ts";
import { judgeKind } from "./kinds.ts";

const MAX_OBJECT_BYTES = 4 * MAX_FILE_BYTES;
const MAX_ENTRIES = 10 * MAX_REPLICAS;

/** Adds what the document gives to `into`. Throws a `ReadError` if that is beyond the limits. */
export function readDocument(document: Document, file: string, into: Unit): void {
  const { value, lineOf } = document;
  const complain = complainerOf(document, file, into.problems);
  if (!isRecord(value)) {
    complain([], "a document must be a Kubernetes object, with apiVersion and kind", "NotAnObject");
    return;
  }
  const { apiVersion, kind, items } = value;
  if (typeof apiVersion !== "string" || typeof kind !== "string") {
    complainOfMissing(typeof apiVersion === "string" ? "kind" : "apiVersion", value, complain);
    return;
  }
  if (kind.endsWith("List") && (apiVersion === "v1" || Array.isArray(items))) {
    const inherited = kind === "List" ? {} : { apiVersion, kind: kind.slice(0, -"List".length) };
    if (Array.isArray(items)) for (const item of itemsOf(document, items, inherited)) readDocument(item, file, into);
    else if (items !== null) complain(["items"], "must be a list");
    return;
  }

  const verdict = judgeKind(apiVersion, kind);
  if (verdict === "pass over") {
    const message = `a node has no use for a ${kind}, so it is passed over`;
    into.notes.push({ reason: "KindPassedOver", message, file, line: lineOf([]) });
    return;
  }
  if (verdict !== "read") complain([verdict.field], verdict.message, verdict.reason);
  const object = verdict === "read" ? checked(value, kind, complain) : undefined;
  if (object) addObject(object, file, lineOf, into);
  else complainOfTypes(value, complain);
}

function itemsOf({ lineOf }: Document, items: unknown[], inherited: object): Document[] {
  return items.map((item, index) => ({
    value: isRecord(item) ? { ...inherited, ...item } : item,
    lineOf: (path) => lineOf(["items", index, ...path]),
  }));
}

/** The object in the form of its kind, or `undefined` after any complaint. */
function checked(value: Record<string, unknown>, kind: string, complain: Complain): Workload | undefined {
  let isValid = true;
  const refuse: Complain = (path, message, reason) => {
    isValid = false;
    complain(path, message, reason);
  };
  // The API server fills in all of a CSIDriver's spec.
  const whole = kind === "CSIDriver" ? { ...value, spec: value.spec ?? {} } : value;
  const object = checkShape(whole, `V1${kind}`, [], SCHEMA, refuse) as Workload;
  if (isValid) validateObject(object, new Rules(refuse));
  return isValid ? object : undefined;
}

function addObject(object: Workload, file: string, lineOf: Document["lineOf"], into: Unit): void {
  const { replicas = 1, completions = 1, parallelism = 1 } = object.spec ?? {};
  if (JSON.stringify(object).length * replicas > MAX_OBJECT_BYTES) {
    const message = `its replicas together exceed the limit of ${MAX_OBJECT_BYTES >> 20} MiB for one object; lower spec.replicas`;
    throw new ReadError("LimitExceeded", message, lineOf(["spec", "replicas"]));
  }
  into.entries.push(...entriesOf(object, file, lineOf));
  if (into.entries.length > MAX_ENTRIES) {
    const message = `it gives more than the limit of ${MAX_ENTRIES} objects in one file; split it into several`;
    throw new ReadError("LimitExceeded", message, lineOf([]));
  }
  if (object.kind === "Job" && Math.max(completions, parallelism) > 1) {
    const message = "a Job runs as one pod, once: completions and parallelism have no effect";
    into.notes.push({ reason: "NoEffect", message, file, line: lineOf([]) });
  }
}
