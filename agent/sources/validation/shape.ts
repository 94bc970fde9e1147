import { isQuantity } from "../../../lib/kubernetes/quantity.ts";
import { didYouMean } from "../../../lib/text/suggest.ts";
import { isRecord, type Path } from "../../../lib/yaml/yaml.ts";

/** Reports what is wrong with a field. The message completes "<field> ...", and never quotes a Secret. */
export type Complain = (path: Path, message: string, reason?: string) => void;

/** Types by name, each with its fields' types: `T`, `[]T` or `{}T`, with a leading `!` if required. */
export type Schema = Record<string, Record<string, string>>;

/** To the API server an empty text in these is a field left out, and templates often leave one. */
const DEFAULTED =
  /^(imagePullPolicy|terminationMessagePolicy|protocol|restartPolicy|dnsPolicy|persistentVolumeReclaimPolicy)$/;
const isLeftOut = (key: string, value: unknown): boolean => value === null || (value === "" && DEFAULTED.test(key));

const KINDS: Record<string, string> = { string: "text", number: "a number", boolean: "true or false", object: "a map" };
const kindOf = (value: unknown): string => (Array.isArray(value) ? "a list" : (KINDS[typeof value] ?? "empty"));

/**
 * Checks that a value has the fields and types of `type`. Returns a copy without nulls and with quantities as
 * strings, which is of that type if there was no complaint.
 */
export function checkShape(value: unknown, type: string, path: Path, schema: Schema, complain: Complain): unknown {
  const wrong = (expected: string, advice = ""): undefined => {
    complain(path, `must be ${expected}, not ${value === null ? "empty" : kindOf(value)}${advice}`);
  };
  const inner = (item: unknown, key: string | number): unknown =>
    checkShape(item, type.slice(2), [...path, key], schema, complain);

  if (type.startsWith("[]")) return Array.isArray(value) ? value.map(inner) : wrong("a list");
  if (type.startsWith("{}")) {
    if (!isRecord(value)) return wrong("a map");
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, inner(item ?? "", key)]));
  }
  switch (type) {
    case "string":
      if (typeof value !== "string") return wrong("text", typeof value === "object" ? "" : "; put it in quotes");
      if (value.includes("\0") && !/^(data|stringData)$/.test(String(path.at(-2))))
        complain(path, "must not contain a NUL character");
      return value;
    case "number":
      return Number.isSafeInteger(value) ? value : wrong("a whole number");
    case "boolean":
      return typeof value === "boolean" ? value : wrong("true or false");
    case "IntOrString":
      return typeof value === "string" || Number.isSafeInteger(value) ? value : wrong("a whole number or text");
    case "quantity": {
      const text = typeof value === "object" ? "" : String(value).trim();
      if (!isQuantity(text) || text.startsWith("-")) complain(path, "must be a quantity, such as 64Mi, 1.5G or 250m");
      return text;
    }
  }
  const fields = schema[type];
  if (!fields) return value;
  return isRecord(value) ? checkFields(value, fields, path, schema, complain) : wrong("a map");
}

function checkFields(
  value: Record<string, unknown>,
  fields: Record<string, string>,
  path: Path,
  schema: Schema,
  complain: Complain,
): object {
  const copy: Record<string, unknown> = {};
  let misspelt = "";
  for (const [key, item] of Object.entries(value)) {
    const type = Object.hasOwn(fields, key) ? fields[key] : undefined;
    if (type === undefined) {
      const hint = didYouMean(key, Object.keys(fields));
      misspelt += hint;
      complain([...path, key], `is not a known field.${hint}`, "UnknownField");
    } else if (!isLeftOut(key, item))
      copy[key] = checkShape(item, type.replace(/^!/, ""), [...path, key], schema, complain);
  }
  for (const [key, type] of Object.entries(fields)) {
    if (type.startsWith("!") && !(key in copy) && !misspelt.includes(`"${key}"`))
      complain([...path, key], "is required");
  }
  return copy;
}
