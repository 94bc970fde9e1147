/** What pasting from a web page or a chat leaves in a file, some of it unseen. */

const STRAYS: [RegExp, string][] = [
  [/[\u00a0\u2007\u202f\u200b]/, "has a no-break or zero-width space, which looks like a space and is none"],
  [/^\s*(```|~~~)/, "is a Markdown fence"],
  [/^\s*\/\/|[,{[]\s+\/\/|^\s*\/\*/, "has a comment in JavaScript's style; only # starts a comment here"],
  [/[\u201c\u201d\u2018\u2019]/, "has curly quotes"],
];

/** Words to put after a complaint about this line, or about the whole text. Empty if nothing stray is near. */
export function strayHint(text: string, line?: number): string {
  const first = line === undefined ? 0 : Math.max(line - 2, 0);
  const nearby = text.split("\n", line === undefined ? undefined : line + 1).slice(first);
  for (const [pattern, what] of STRAYS) {
    const index = nearby.findIndex((content) => pattern.test(content));
    if (index >= 0) return ` (line ${first + index + 1} ${what})`;
  }
  return "";
}
