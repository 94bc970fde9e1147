// docs/fields.md lists every field, and each of its answers has a case in test/system/fields that shows it.
import { readdirSync, readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { IDLE_FIELDS } from "../../agent/config/kubelet-only.ts";
import { SETTINGS } from "../../agent/config/settings.ts";
import { objectSchema } from "../../scripts/object-schema.ts";
import { SCENES } from "../system/fields/cases/all.ts";

const ROOT = new URL("../../", import.meta.url);
const read = (path) => readFileSync(new URL(path, ROOT), "utf8");
const SECTIONS = read("docs/fields.md").split(/^## /m);
const SCHEMA = await objectSchema();
const CASES = SCENES.flatMap((scene) => Object.entries(scene.cases).map(([key, it]) => ({ key, ...it })));
const POD_MODELS = ["PodSpec", "Container", "PodSecurityContext", "SecurityContext", "VolumeMount"];
const MODELS = [...POD_MODELS, "Volume", "KubeletConfiguration"];

/** Each field in the table under a heading, with its answer and its note. */
function table(model) {
  const lines = SECTIONS.find((text) => text.startsWith(`${model}\n`)).split("\n");
  const rows = lines.filter((line) => line.startsWith("|")).slice(2);
  return rows.flatMap((row) => {
    const [, answer, fields, note] = row.split("|").map((cell) => cell.trim());
    const names = fields.replaceAll("`", "").split(", ");
    return names.map((field) => ({ key: `${model}.${field}`, field, answer, note }));
  });
}

const fieldsOf = (rows) => rows.map(({ field }) => field).sort();
const answering = (answer, rows) => rows.filter((row) => row.answer === answer);

describe("each field is listed once, and nothing else is", () => {
  test.for(POD_MODELS)("%s", (model) => {
    expect(fieldsOf(table(model))).toEqual(Object.keys(SCHEMA[`V1${model}`]).sort());
  });

  test("Volume, with the fields of each type that is not refused", () => {
    const refused = fieldsOf(answering("refused", table("Volume")));
    const fields = Object.entries(SCHEMA.V1Volume).flatMap(([name, type]) => {
      if (!SCHEMA[type] || refused.includes(name)) return name;
      return Object.keys(SCHEMA[type]).map((field) => `${name}.${field}`);
    });
    expect(fieldsOf(table("Volume"))).toEqual(fields.sort());
  });

  test("KubeletConfiguration", () => {
    const rows = table("KubeletConfiguration");
    const supported = Object.values(SETTINGS).flatMap(({ field }) => field ?? []);
    expect(fieldsOf(answering("supported", rows))).toEqual(supported.toSorted());
    expect(fieldsOf(answering("no effect", rows))).toEqual(IDLE_FIELDS.toSorted());
    expect(fieldsOf(rows)).toEqual([...new Set([...supported, ...IDLE_FIELDS])].sort());
  });
});

describe("the cases", () => {
  const rows = MODELS.flatMap(table);

  test("each field has one that shows its answer", () => {
    const isShown = (row) => CASES.some(({ key, answer }) => key === row.key && answer === row.answer);
    expect(rows.filter((row) => !isShown(row))).toEqual([]);
  });

  test("each shows what its field's answer or note says", () => {
    const isSaid = ({ key, answer }) =>
      rows.some((row) => row.key === key && (row.answer === answer || row.note.includes(answer)));
    expect(CASES.filter((it) => !isSaid(it))).toEqual([]);
  });

  test.for(CASES.filter(({ title }) => title))("$key is set in the test that it names", ({ key, title }) => {
    const files = readdirSync(new URL("test/system", ROOT), { recursive: true });
    const sources = files.filter((name) => name.endsWith(".test.ts")).map((name) => read(`test/system/${name}`));
    const tests = sources.flatMap((source) => source.split(/^\s*test\b/m));
    const named = tests.filter((text) => text.startsWith(`(${JSON.stringify(title)},`));
    expect(named).toEqual([expect.stringContaining(`${key.split(".").at(-1)}: `)]);
  });
});
