/** The controls that JSON leaves as they are, and characters that are unseen or reorder those around them. */
const UNSEEN = /[\x7f-\x9f\p{Cf}\p{Zl}\p{Zp}]/gu;

const escaped = (character: string): string =>
  character
    .split("")
    .map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`)
    .join("");

/** Spells out what a terminal would act on or hide. JSON stays valid, and keeps its value. */
export const visible = (text: string): string => text.replace(UNSEEN, escaped);

/** Makes text from manifests and drivers safe to show: it cannot move the cursor, recolour, reorder or start a line. */
export function plain(text: string): string {
  return visible(
    text
      .replaceAll("\n", "\\n")
      .replaceAll("\t", " ")
      .replace(/\p{Cc}/gu, escaped),
  );
}

const CODES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33, cyan: 36 };
export type Colour = keyof typeof CODES;
export type Paint = (colour: Colour, text: string) => string;

/** Colour only on a terminal, and never with NO_COLOR. */
export function painter(stream: { isTTY?: boolean }): Paint {
  const wanted = stream.isTTY && !process.env.NO_COLOR && process.env.TERM !== "dumb";
  return (colour, text) => (wanted ? `\x1b[${CODES[colour]}m${text}\x1b[0m` : text);
}

export const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** `1.5Gi`, or `-` for a figure that is not known. */
export function bytes(count: number | undefined): string {
  if (count === undefined) return "-";
  const rank = Math.min(Math.max(Math.floor(Math.log2(count) / 10), 0), 5);
  return `${Number((count / 1024 ** rank).toFixed(1))}${["", "Ki", "Mi", "Gi", "Ti", "Pi"][rank]}`;
}
