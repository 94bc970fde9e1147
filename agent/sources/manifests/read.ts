import type { Problem } from "../../../lib/problem.ts";
import { didYouMean } from "../../../lib/text/suggest.ts";
import { strayHint } from "../../../lib/yaml/strays.ts";
import { decodeText, MAX_FILE_BYTES, ReadError } from "../../../lib/yaml/text.ts";
import { formatPath, isRecord, type Path, parseDocuments } from "../../../lib/yaml/yaml.ts";
import { adviceFor, REPLACED_TYPES, typesOf } from "../../../plugins/unsupported.ts";
import type { Unit } from "../source.ts";
import { Rules } from "../validation/rules.ts";
import { type Complain, checkShape } from "../validation/shape.ts";
import { SCHEMA } from "./generated/schema.ts";
import { judgeKind } from "./kinds.ts";
import { entriesOf, isDataKey, validateObject } from "./objects.ts";
import { MAX_REPLICAS, type Workload } from "./workloads.ts";

/** A file as it was read. With any problem it has no entries: half of a manifest is not what its author meant. */
export interface Reading extends Unit {
  /** Its text, if it has problems. */
  text?: string;
}

/** More than this many say nothing new. */
const MAX_PROBLEMS = 20;

export function unreadable(file: string, error: unknown): Reading {
  const { reason = "Unreadable", message, line } = error as ReadError;
  return { entries: [], notes: [], problems: [{ reason, message, file, line }] };
}

export function readManifest(bytes: Uint8Array, file: string): Reading {
  let text: string | undefined;
  let reading: Reading = { entries: [], problems: [], notes: [] };
  try {
    text = decodeText(bytes);
    if (text.trim() === "") throw new ReadError("EmptyFile", "it is empty, which counts as not yet written");
    for (const { value, lineOf } of parseDocuments(text)) readObject(value, file, lineOf, reading);
  } catch (error) {
    if (!(error instanceof ReadError)) throw error;
    reading = unreadable(file, error);
    // The names in a file that is not quite text can still be made out.
    if (bytes.length <= MAX_FILE_BYTES) text ??= Buffer.from(bytes).toString("latin1").replaceAll("\0", "");
  }
  if (reading.problems.length === 0) return reading;
  const template = asTemplate(text ?? "", reading.problems);
  const problems = template ?? reading.problems.slice(0, MAX_PROBLEMS).map((it) => withHint(text ?? "", it));
  if (!template && reading.problems.length > MAX_PROBLEMS) {
    const message = `it has ${reading.problems.length} problems, of which the first ${MAX_PROBLEMS} are shown`;
    reading.notes.push({ reason: "MoreProblems", message, file });
  }
  return { entries: [], problems, notes: reading.notes, text };
}

function withHint(text: string, problem: Problem): Problem {
  return { ...problem, message: problem.message + strayHint(text, problem.line ?? 0) };
}

/** The one problem that explains all others, if the file is a template. Valid files may hold `{{` too. */
function asTemplate(text: string, problems: Problem[]): Problem[] | undefined {
  const lines = text.split("\n");
  const isHelm = (line: string): boolean =>
    /\{\{-?[^}]*(\.(Values|Release|Chart)\b|\b(include|template|define) ")/.test(line);
  const helm = lines.findIndex((line) => isHelm(line) && !/^\s*#/.test(line));
  const blamed = problems.find(({ line = 0 }) => /\{\{.*\}\}/.test(lines[line - 1] ?? ""));
  if (helm < 0 && !blamed) return undefined;
  const message =
    helm >= 0
      ? 'this is an unrendered Helm template; render it first, with "helm template"'
      : "this is an unrendered template; fill in its {{ }} placeholders first, with Helm or the tool that it was written for";
  return [{ reason: "UnrenderedTemplate", message, file: problems[0]?.file, line: blamed?.line ?? helm + 1 }];
}

function readObject(value: unknown, file: string, lineOf: (path: Path) => number, into: Reading): void {
  const before = into.problems.length;
  const complain: Complain = (path, message, reason = "InvalidField") => {
    // A slip in a Secret can turn a value into a key.
    const secret = isRecord(value) && value.kind === "Secret";
    const mayBeValue = (key: string | number, index: number): boolean =>
      !isDataKey(String(key)) ||
      (reason === "UnknownField" && index === path.length - 1 && !message.includes("Did you mean"));
    const field = formatPath(secret ? path.map((key, index) => (mayBeValue(key, index) ? "(a key)" : key)) : path);
    into.problems.push({
      reason,
      message: `${field} ${message}`.trim(),
      ...subjectOf(value, path),
      file,
      line: lineOf(path),
      ...(field && { field }),
    });
  };
  if (!isRecord(value)) {
    complain([], "a document must be a Kubernetes object, with apiVersion and kind", "NotAnObject");
    return;
  }
  const { apiVersion, kind, items } = value;
  if (typeof apiVersion !== "string" || typeof kind !== "string") {
    const field = typeof apiVersion === "string" ? "kind" : "apiVersion";
    const typo = Object.keys(value).find((key) => didYouMean(key, [field]));
    complain(
      [typo ?? field],
      typo ? `is not a known field.${didYouMean(typo, [field])}` : "is required",
      typo ? "UnknownField" : "NotAnObject",
    );
    return;
  }
  if (kind.endsWith("List") && (apiVersion === "v1" || Array.isArray(items))) {
    if (!Array.isArray(items) && items !== null) complain(["items"], "must be a list");
    const inherited = kind === "List" ? {} : { apiVersion, kind: kind.slice(0, -"List".length) };
    for (const [index, item] of (Array.isArray(items) ? items : []).entries()) {
      readObject(
        isRecord(item) ? { ...inherited, ...item } : item,
        file,
        (path) => lineOf(["items", index, ...path]),
        into,
      );
    }
    return;
  }

  const verdict = judgeKind(apiVersion, kind);
  if (verdict === "pass over") {
    into.notes.push({
      reason: "KindPassedOver",
      message: `a node has no use for a ${kind}, so it is passed over`,
      file,
      line: lineOf([]),
    });
    return;
  }
  if (verdict !== "read") complain([verdict.field], verdict.message, verdict.reason);
  // The API server fills in all of a CSIDriver's spec.
  const whole = kind === "CSIDriver" ? { ...value, spec: value.spec ?? {} } : value;
  const object = (verdict === "read" ? checkShape(whole, `V1${kind}`, [], SCHEMA, complain) : value) as Workload;
  if (into.problems.length === before) validateObject(object, new Rules(complain));
  if (into.problems.length > before) {
    complainOfTypes(value, complain);
    return;
  }
  if (JSON.stringify(object).length * (object.spec?.replicas ?? 1) > 4 * MAX_FILE_BYTES) {
    throw new ReadError(
      "LimitExceeded",
      `its replicas together exceed the limit of ${MAX_FILE_BYTES >> 18} MiB for one object; lower spec.replicas`,
      lineOf(["spec", "replicas"]),
    );
  }
  into.entries.push(...entriesOf(object, file, lineOf));
  if (into.entries.length > 10 * MAX_REPLICAS)
    throw new ReadError(
      "LimitExceeded",
      `it gives more than the limit of ${10 * MAX_REPLICAS} objects in one file; split it into several`,
      lineOf([]),
    );
  if (kind === "Job" && Math.max(object.spec?.completions ?? 1, object.spec?.parallelism ?? 1) > 1) {
    into.notes.push({
      reason: "NoEffect",
      message: "a Job runs as one pod, once: completions and parallelism have no effect",
      file,
      line: lineOf([]),
    });
  }
}

const dig = (value: unknown, path: Path): unknown =>
  path.reduce<unknown>((at, key) => (at as Record<string | number, unknown> | undefined)?.[key], value);

/** Mending a refused manifest is wasted work if one of its volume types cannot be used anyway, so that is said at once. */
function complainOfTypes(value: unknown, complain: Complain): void {
  for (const path of [
    ["spec", "volumes"],
    ["spec", "template", "spec", "volumes"],
  ]) {
    const volumes = dig(value, path);
    for (const [index, volume] of (Array.isArray(volumes) ? volumes : []).entries()) {
      const type = isRecord(volume) && typesOf(volume).find((it) => it in REPLACED_TYPES);
      if (type) complain([...path, index, type], `is not supported. ${adviceFor(type)}`, "UnsupportedVolumeType");
    }
  }
}

/** The pod, and the volume, that a field belongs to. */
function subjectOf(value: unknown, path: Path): Pick<Problem, "pod" | "volume"> {
  const [name, namespace = "default"] = [
    dig(value, ["metadata", "name"]),
    dig(value, ["metadata", "namespace"]) ?? undefined,
  ];
  if (
    typeof name !== "string" ||
    typeof namespace !== "string" ||
    !(dig(value, ["kind"]) === "Pod" || dig(value, ["spec", "template"]))
  )
    return {};
  const list = path.findIndex((key) => key === "volumes" || key === "volumeMounts" || key === "volumeDevices");
  const volume = list < 0 ? undefined : dig(value, [...path.slice(0, list + 2), "name"]);
  return { pod: `${namespace}/${name}`, ...(typeof volume === "string" && { volume }) };
}
