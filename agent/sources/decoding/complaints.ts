/** Turns what is wrong with a field into a problem that says where it is. */
import type { Problem } from "../../../lib/problem.ts";
import { didYouMean } from "../../../lib/text/suggest.ts";
import { type Document, formatPath, isRecord, type Path } from "../../../lib/yaml/yaml.ts";
import { adviceFor, REPLACED_TYPES, typesOf } from "../../../plugins/unsupported.ts";
import type { Complain } from "../validation/shape.ts";
import { isDataKey } from "../validation/validate-object.ts";

const dig = (value: unknown, path: Path): unknown =>
  path.reduce<unknown>((at, key) => (at as Record<string | number, unknown> | undefined)?.[key], value);

/** The pod, and the volume, that a field belongs to. */
function subjectOf(value: unknown, path: Path): Pick<Problem, "pod" | "volume"> {
  const name = dig(value, ["metadata", "name"]);
  const namespace = dig(value, ["metadata", "namespace"]) ?? "default";
  const hasPods = dig(value, ["kind"]) === "Pod" || dig(value, ["spec", "template"]);
  if (typeof name !== "string" || typeof namespace !== "string" || !hasPods) return {};
  const pod = `${namespace}/${name}`;
  const list = path.findIndex((key) => key === "volumes" || key === "volumeMounts" || key === "volumeDevices");
  const volume = list < 0 ? undefined : dig(value, [...path.slice(0, list + 2), "name"]);
  return typeof volume === "string" ? { pod, volume } : { pod };
}

/** Complaints about this document are added to `problems`. */
export function complainerOf({ value, lineOf }: Document, file: string, problems: Problem[]): Complain {
  const isSecret = isRecord(value) && value.kind === "Secret";
  return (path, message, reason = "InvalidField") => {
    // A slip in a Secret can turn a value into a key.
    const mayBeValue = (key: string | number, index: number): boolean =>
      !isDataKey(String(key)) ||
      (reason === "UnknownField" && index === path.length - 1 && !message.includes("Did you mean"));
    const masked = path.map((key, index) => (isSecret && mayBeValue(key, index) ? "(a key)" : key));
    const field = formatPath(masked);
    const problem: Problem = {
      reason,
      message: `${field} ${message}`.trim(),
      ...subjectOf(value, path),
      file,
      line: lineOf(path),
    };
    if (field) problem.field = field;
    problems.push(problem);
  };
}

/** For an object that lacks its `apiVersion` or its `kind`. */
export function complainOfMissing(field: string, value: object, complain: Complain): void {
  const typo = Object.keys(value).find((key) => didYouMean(key, [field]));
  if (typo) complain([typo], `is not a known field.${didYouMean(typo, [field])}`, "UnknownField");
  else complain([field], "is required", "NotAnObject");
}

/** Mending a refused manifest is wasted work if one of its volume types cannot be used anyway, so that is said at once. */
export function complainOfTypes(value: unknown, complain: Complain): void {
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
