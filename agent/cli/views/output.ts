/** How results are printed. */
import { formatProblem, type Problem } from "../../../lib/problem.ts";
import { type Colour, painter, plain, visible } from "../../../lib/text/terminal.ts";
import { families, someNames, withoutIdentity } from "./fold.ts";

export const paint = (colour: Colour, text: string): string => painter(process.stdout)(colour, text);

export function print(lines: string[]): void {
  process.stdout.write(lines.map((line) => `${visible(line)}\n`).join(""));
}

export const printJson = (value: unknown): void => print([JSON.stringify(value, null, 2)]);

/** For what is no part of the result. */
export function warn(message: string): void {
  process.stderr.write(`volumelet: ${message}\n`);
}

/** Lines up columns. The cells are made safe for a terminal. */
export function table(rows: string[][], gap = "   "): string[] {
  const cells = rows.map((row) => row.map(plain));
  const widths: number[] = [];
  for (const row of cells)
    for (const [column, cell] of row.entries()) widths[column] = Math.max(cell.length, widths[column] ?? 0);
  const padded = cells.map((row) => row.map((cell, column) => cell.padEnd(widths[column] ?? 0)));
  return padded.map((row) => row.join(gap).trimEnd());
}

/** The table under a heading. */
export const details = (rows: string[][]): string[] => table(rows, "  ").map((line) => `  ${line}`);

/** Joins blocks of lines with an empty line between those that have any. */
export const paragraphs = (...blocks: string[][]): string[] =>
  blocks.filter((block) => block.length > 0).flatMap((block, index) => (index > 0 ? ["", ...block] : block));

function foldedLines(items: Problem[], mark: string): string[] {
  const likeness = ({ reason, file, volume, message }: Problem): string =>
    [reason, file, volume, withoutIdentity(message)].join();
  return families(items, likeness).flatMap(([first, ...others]) => {
    const line = `  ${mark} ${plain(formatProblem(first))}`;
    if (others.length === 0) return [line];
    const pods = someNames(others.flatMap(({ pod }) => pod ?? []));
    return [line, plain(`    ... and ${others.length} more like it${pods && `, for ${pods}`}; -o json has them all`)];
  });
}

export function problemLines(problems: Problem[], notes: Problem[] = []): string[] {
  const block = (title: string, items: Problem[], colour: Colour, mark: string): string[] =>
    items.length === 0 ? [] : [paint("bold", title), ...foldedLines(items, paint(colour, mark))];
  return paragraphs(block("Notes", notes, "dim", "·"), block("Problems", problems, "red", "!"));
}

/** As kubectl's AGE. */
export function span(ms: number): string {
  const seconds = Math.max(Math.round(ms / 1000), 0);
  if (seconds < 120) return `${seconds}s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)}m`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)}h` : `${Math.floor(seconds / 86_400)}d`;
}
