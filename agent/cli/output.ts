/** How results are printed. */
import { formatProblem, type Problem } from "../problem.ts";
import { type Colour, painter, plain } from "../text.ts";

export const paint = (colour: Colour, text: string): string => painter(process.stdout)(colour, text);

export function print(lines: string[]): void {
  process.stdout.write(lines.map((line) => `${line}\n`).join(""));
}

export const printJson = (value: unknown): void => print([JSON.stringify(value, null, 2)]);

/** Lines up columns. The cells are made safe for a terminal. */
export function table(rows: string[][], gap = "   "): string[] {
  const cells = rows.map((row) => row.map(plain));
  const widths = cells.reduce<number[]>(
    (most, row) => row.map((cell, column) => Math.max(cell.length, most[column] ?? 0)).concat(most.slice(row.length)),
    [],
  );
  return cells.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join(gap)
      .trimEnd(),
  );
}

/** Joins blocks of lines with an empty line between those that have any. */
export const paragraphs = (...blocks: string[][]): string[] =>
  blocks.filter((block) => block.length > 0).flatMap((block, index) => (index > 0 ? ["", ...block] : block));

export function problemLines(problems: Problem[], notes: Problem[] = []): string[] {
  const block = (title: string, items: Problem[], colour: Colour, mark: string): string[] =>
    items.length === 0
      ? []
      : [paint("bold", title), ...items.map((item) => `  ${paint(colour, mark)} ${plain(formatProblem(item))}`)];
  return paragraphs(block("Notes", notes, "dim", "·"), block("Problems", problems, "red", "!"));
}

/** As kubectl's AGE. */
export function span(ms: number): string {
  const seconds = Math.max(Math.round(ms / 1000), 0);
  if (seconds < 120) return `${seconds}s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)}m`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)}h` : `${Math.floor(seconds / 86_400)}d`;
}
