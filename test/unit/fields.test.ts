// Keeps the tables of docs/fields.md true.
import { readdirSync, readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { IDLE_FIELDS } from "../../agent/config/kubelet-only.ts";
import { SETTINGS } from "../../agent/config/settings.ts";
import { unmetNeed } from "../../agent/pods/admission/needs.ts";
import { objectSchema } from "../../scripts/object-schema.ts";

const ROOT = new URL("../../", import.meta.url);
const read = (path) => readFileSync(new URL(path, ROOT), "utf8");
const SECTIONS = read("docs/fields.md").split(/^## /m);
const SCHEMA = await objectSchema();

/** Each field in the table under a heading, with its answer. */
function table(heading) {
  const lines = SECTIONS.find((text) => text.startsWith(`${heading}\n`)).split("\n");
  const rows = lines.filter((line) => line.startsWith("|")).slice(2);
  return rows.flatMap((row) => {
    const [, answer, fields] = row.split("|").map((cell) => cell.trim());
    return fields.split(", ").map((field) => ({ field: field.replaceAll("`", ""), answer }));
  });
}
const fieldsOf = (rows, only) => rows.flatMap(({ field, answer }) => (!only || answer === only ? field : [])).sort();

/** The names in the code under some directories. Comments and texts in quotes do not count. */
function namesIn(directories, except) {
  const code = directories
    .flatMap((top) => readdirSync(new URL(top, ROOT), { recursive: true }).map((name) => `${top}/${name}`))
    .filter((path) => path.endsWith(".ts") && !path.includes("/generated/") && !except.test(path))
    .map((path) => read(path).replace(/"(\\.|[^"\\\n])*"|\/\*\*.*?\*\/|(?<=^|\s)\/\/[^\n]*/gs, ""));
  return new Set(code.join("\n").match(/\w+/g));
}

// To validate a field, to refuse it, to hash it or to copy it into a mirror pod is not to act on it.
const ACTED_ON = namesIn(
  ["agent/pods", "agent/volumes", "agent/cluster", "cri", "plugins"],
  /\/(needs|static-pods|config-hash)\.ts$/,
);

const ABLE_NODE = { appArmor: true, seLinux: true, allowedUnsafeSysctls: [], clusterDomain: "cluster.local" };
const MAIN = { name: "main", image: "busybox" };

/** For each model: its path in a pod, the spec that has these fields there, and values that a type does not tell. */
const MODELS = {
  PodSpec: {
    path: "spec",
    spec: (fields) => fields,
    values: { hostUsers: false, os: { name: "windows" }, resources: { limits: { cpu: "1" } } },
  },
  Container: {
    path: "spec.initContainers[0]",
    spec: (fields) => ({ initContainers: [{ ...MAIN, ...fields }] }),
    values: { restartPolicy: "Always", resources: { limits: { cpu: "1" } } },
  },
  PodSecurityContext: {
    path: "spec.securityContext",
    spec: (securityContext) => ({ securityContext }),
    values: { sysctls: [{ name: "kernel.shm_rmid_forced", value: "1" }] },
  },
  SecurityContext: {
    path: "spec.containers[0].securityContext",
    spec: (securityContext) => ({ containers: [{ ...MAIN, securityContext }] }),
    values: { procMount: "Unmasked" },
  },
};

function sample(type) {
  if (type.startsWith("!")) return sample(type.slice(1));
  if (type.startsWith("[]")) return [sample(type.slice(2))];
  return { string: "x", number: 1, boolean: true }[type] ?? { name: "x" };
}

describe.for(Object.keys(MODELS))("%s", (model) => {
  const { path, spec, values } = MODELS[model];
  const types = SCHEMA[`V1${model}`];
  const rows = table(model);

  test("each field is listed once, and nothing else is", () => {
    expect(fieldsOf(rows)).toEqual(Object.keys(types).sort());
  });

  test.for(rows)("$field: $answer", ({ field, answer }) => {
    const fields = { [field]: values[field] ?? sample(types[field]) };
    const pod = { metadata: { name: "web", namespace: "default" }, spec: { containers: [MAIN], ...spec(fields) } };
    const refusal = unmetNeed(pod, ABLE_NODE);
    if (refusal) expect(refusal.message).toContain(`${path}.${field}`);
    expect(answer).toBe(refusal ? "refused" : ACTED_ON.has(field) ? "supported" : "no effect");
  });
});

describe("KubeletConfiguration", () => {
  const rows = table("KubeletConfiguration");
  const settings = Object.entries(SETTINGS).filter(([, { field }]) => field);
  const supported = settings.map(([, { field }]) => field);

  test("each field is listed once, in the code's own class", () => {
    expect(fieldsOf(rows, "supported")).toEqual(supported.toSorted());
    expect(fieldsOf(rows, "no effect")).toEqual(IDLE_FIELDS.toSorted());
    expect(fieldsOf(rows)).toEqual([...new Set([...supported, ...IDLE_FIELDS])].sort());
  });

  test("the agent reads each supported setting", () => {
    const names = namesIn(["agent"], /^agent\/config\//);
    expect(settings.map(([key]) => key).filter((key) => !names.has(key))).toEqual([]);
  });
});
