// Derives the fields of the Kubernetes objects that manifests may hold from @kubernetes/client-node's models, so
// that the agent can check manifests without loading that package.
import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";

const MODELS = resolve("node_modules/@kubernetes/client-node/dist/gen/models");
const KINDS = `Pod Deployment StatefulSet ReplicaSet ReplicationController DaemonSet Job ConfigMap Secret
  PersistentVolume PersistentVolumeClaim StorageClass CSIDriver RuntimeClass`.split(/\s+/);

/** The models call these strings, but a manifest may give a number. */
const QUANTITIES = new Set(["limits", "requests", "capacity", "overhead", "sizeLimit", "divisor"]);

type Schema = Record<string, Record<string, string>>;

/** Maps each type to its fields. A field's type is `T`, `[]T` or `{}T`; a leading `!` marks it as required. */
export async function objectSchema(): Promise<Schema> {
  const schema: Schema = {};
  const typeOf = async (type: string, leaf: string): Promise<string> => {
    const [, item] = /^Array<(.*)>$/.exec(type) ?? [];
    if (item) return `[]${await typeOf(item, leaf)}`;
    const [, value] = /^\{ \[key: string\]: (.*); \}$/.exec(type) ?? [];
    if (value) return `{}${await typeOf(value, leaf)}`;
    if (type === "string" || type === "Date") return leaf;
    if (type.startsWith("V1")) await add(type);
    return type;
  };
  const add = async (name: string): Promise<void> => {
    if (schema[name]) return;
    const fields: Record<string, string> = {};
    schema[name] = fields;
    const model = (await import(pathToFileURL(`${MODELS}/${name}.js`).href))[name];
    const declaration = readFileSync(`${MODELS}/${name}.d.ts`, "utf8");
    for (const field of model.getAttributeTypeMap()) {
      const required = declaration.includes(`'${field.name}': `) ? "!" : "";
      const leaf = QUANTITIES.has(field.baseName) ? "quantity" : "string";
      const type = field.baseName === "status" ? "any" : await typeOf(field.type, leaf);
      fields[field.baseName] = required + type;
    }
  };
  for (const kind of KINDS) await add(`V1${kind}`);
  return schema;
}
