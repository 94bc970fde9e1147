import type { Plan } from "../plan/dry-run.ts";
import type { PlannedOperation } from "../plan/operation.ts";
import { type Colour, counted, plain } from "../text.ts";
import { paint, paragraphs, problemLines, table } from "./output.ts";

type Sign = "+" | "~" | "-";
const COLOURS: Record<Sign, Colour> = { "+": "green", "~": "yellow", "-": "red" };
export const DELETES_DATA = "DELETES DATA";

export function signOf({ op }: PlannedOperation): Sign {
  if (op === "refresh" || op === "expand") return "~";
  return /^(stopPod|unmount|unmountDevice|detach|removePodDir)$/.test(op) ? "-" : "+";
}

/** Operations as lines of a table. `subject` gives the second column. */
export function operationLines(
  operations: PlannedOperation[],
  subject: (operation: PlannedOperation) => string,
): string[] {
  const rows = operations.map((it) => [
    `${signOf(it)} ${it.op}`,
    subject(it),
    it.actions?.join(", ") ?? it.detail ?? "",
    it.reason ? `# ${it.reason}` : "",
  ]);
  return table(rows, "  ").map((line, index) => {
    const operation = operations[index];
    const mark = operation?.deletesData ? `  ${paint("red", paint("bold", `<< ${DELETES_DATA}`))}` : "";
    return `  ${paint(COLOURS[line[0] as Sign], line.slice(0, 1))}${line.slice(1)}${mark}`;
  });
}

export function planLines({ operations, problems, notes }: Plan): string[] {
  const groups = new Map<string, { title: string; operations: PlannedOperation[] }>();
  for (const operation of operations) {
    const { pod, podUid, claim, volume, plugin } = operation;
    const title = pod ? `pod ${pod}` : claim ? `claim ${claim}` : `volume ${volume} (${plugin})`;
    const group = groups.get(podUid ?? title) ?? { title, operations: [] };
    groups.set(podUid ?? title, group);
    group.operations.push(operation);
  }
  const blocks = [...groups.values()].map((group) => [
    paint("bold", plain(group.title)),
    ...operationLines(group.operations, (it) => (it.pod || it.claim ? (it.volume ?? "") : "")),
  ]);

  const count = (sign: Sign): number => operations.filter((it) => signOf(it) === sign).length;
  const deleting = operations.filter((it) => it.deletesData).length;
  const closing = [
    operations.length === 0
      ? "Plan: no changes."
      : `Plan: ${count("+")} to add, ${count("~")} to change, ${count("-")} to remove.`,
    ...(deleting > 0
      ? [paint("red", `${counted(deleting, "step")} ${deleting === 1 ? "deletes" : "delete"} data.`)]
      : []),
    ...(problems.length > 0 ? [`${counted(problems.length, "problem")}.`] : []),
  ];
  return paragraphs(...blocks, problemLines(problems, notes), [closing.join(" ")]);
}
