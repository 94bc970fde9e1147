import { type Colour, counted, plain } from "../../../lib/text/terminal.ts";
import type { Plan } from "../../plan/dry-run.ts";
import type { PlannedOperation } from "../../plan/operation.ts";
import type { FieldChange, Replacement } from "../../plan/replacements.ts";
import { families, nameRanges, someNames, withoutIdentity } from "./fold.ts";
import { paint, paragraphs, problemLines, table } from "./output.ts";

type Sign = "+" | "~" | "-";
const COLOURS: Record<Sign, Colour> = { "+": "green", "~": "yellow", "-": "red" };
const DELETES_DATA = "DELETES DATA";
const deletesMark = (): string => `  ${paint("red", paint("bold", `<< ${DELETES_DATA}`))}`;

export function signOf({ op }: PlannedOperation): Sign {
  if (op === "refresh" || op === "expand") return "~";
  return /^(stopPod|unmount|unmountDevice|detach|removePodDir)$/.test(op) ? "-" : "+";
}

/** Operations as lines of a table. `subject` gives the second column. */
function operationLines(operations: PlannedOperation[], subject: (operation: PlannedOperation) => string): string[] {
  const rows = operations.map((it) => [
    `${signOf(it)} ${it.op}`,
    subject(it),
    it.actions?.join(", ") ?? it.detail ?? "",
    it.reason ? `# ${it.reason}` : "",
  ]);
  return table(rows, "  ").map((line, index) => {
    const operation = operations[index];
    const mark = operation?.deletesData ? deletesMark() : "";
    return `  ${paint(COLOURS[line[0] as Sign], line.slice(0, 1))}${line.slice(1)}${mark}`;
  });
}

/** The steps of one pod, claim or volume. A replaced pod and its successor are one. */
interface Group {
  kind: "pod" | "claim" | "volume";
  name: string;
  replacement?: Replacement;
  operations: PlannedOperation[];
}

function groupFor({ pod, claim, volume, plugin }: PlannedOperation): Group {
  if (pod) return { kind: "pod", name: pod, operations: [] };
  if (claim) return { kind: "claim", name: claim, operations: [] };
  return { kind: "volume", name: `${volume} (${plugin})`, operations: [] };
}

function groupsOf({ operations, replacements = [] }: Plan): Group[] {
  const byUid = new Map(replacements.flatMap((it) => [it.oldUid, it.newUid].map((uid) => [uid, it])));
  const groups = new Map<string, Group>();
  for (const operation of operations) {
    const replacement = byUid.get(operation.podUid ?? "");
    const fresh = groupFor(operation);
    const key = replacement?.newUid ?? operation.podUid ?? `${fresh.kind} ${fresh.name}`;
    const group = groups.get(key) ?? { ...fresh, replacement };
    groups.set(key, group);
    group.operations.push(operation);
  }
  return [...groups.values()];
}

function changeLine({ field, change, from, to }: FieldChange): string {
  const values = [from, to].flatMap((value) => (value === undefined ? [] : JSON.stringify(value)));
  const what = values.length === 2 ? values.join(" -> ") : [change, ...values].join(" ");
  return `  ${paint("yellow", "~")} ${plain(`${field}: ${what}`)}  ${paint("red", "# forces replacement")}`;
}

/** Where data is deleted, no name is left out. */
function moreLine(what: string, names: string[], operations: PlannedOperation[]): string {
  const deletes = operations.some((it) => it.deletesData);
  const listed = deletes ? nameRanges(names).join(", ") : someNames(names);
  return `  ${plain(`... and ${names.length} more ${what}: ${listed}`)}${deletes ? deletesMark() : ""}`;
}

function stepLines(operations: PlannedOperation[]): string[] {
  const alike = families(operations, (it) =>
    [it.op, it.plugin, withoutIdentity(it.detail ?? ""), it.reason, it.deletesData].join(),
  );
  const firsts = alike.map(([first]) => first);
  const lines = operationLines(firsts, (it) => (it.pod || it.claim ? (it.volume ?? "") : ""));
  return alike.flatMap(([, ...others], index) => {
    const line = lines[index] ?? "";
    const volumes = others.map(({ volume = "" }) => volume);
    return others.length > 0 ? [line, `  ${moreLine("like it", volumes, others)}`] : [line];
  });
}

function groupLines({ kind, name, replacement, operations }: Group): string[] {
  const title = paint("bold", plain(`${kind} ${name}${replacement ? " must be replaced" : ""}`));
  if (!replacement) return [title, ...stepLines(operations)];
  const old = operations.filter(({ podUid }) => podUid !== replacement.newUid);
  const fresh = operations.filter(({ podUid }) => podUid === replacement.newUid);
  return [title, ...replacement.fields.map(changeLine), ...stepLines([...old, ...fresh])];
}

function likenessOf({ kind, replacement, operations }: Group): string {
  const steps = operations.map(({ op, plugin, volume, detail, reason, deletesData, actions }) => {
    const own = kind === "pod" ? volume : undefined;
    return [op, plugin, own, detail, reason, deletesData, actions];
  });
  return `${kind} ${JSON.stringify(replacement?.fields)} ${withoutIdentity(JSON.stringify(steps))}`;
}

function closingLine({ operations, replacements = [], problems }: Plan): string {
  const count = (sign: Sign): number => operations.filter((it) => signOf(it) === sign).length;
  const counts = `${count("+")} to add, ${count("~")} to change, ${count("-")} to remove`;
  const sentences = [`Plan: ${operations.length === 0 ? "no changes" : counts}.`];
  if (replacements.length > 0) sentences.push(`${counted(replacements.length, "pod")} to replace.`);
  const deleting = operations.filter((it) => it.deletesData).length;
  if (deleting > 0)
    sentences.push(paint("red", `${counted(deleting, "step")} ${deleting === 1 ? "deletes" : "delete"} data.`));
  if (problems.length > 0) sentences.push(`${counted(problems.length, "problem")}.`);
  return sentences.join(" ");
}

export function planLines(plan: Plan): string[] {
  const { problems, notes } = plan;
  const blocks = families(groupsOf(plan), likenessOf).map(([first, ...others]) => {
    if (others.length === 0) return groupLines(first);
    const names = others.map(({ name }) => name.replace(/ \(.*/, ""));
    return [...groupLines(first), moreLine(`${first.kind}s with the same steps`, names, first.operations)];
  });
  return paragraphs(...blocks, problemLines(problems, notes), [closingLine(plan)]);
}
