// Reads a page of the manual as steps. An `sh` block is typed, and a `text` block after it is what that prints.

/** What differs from one machine or run to the next. Where the page has one of these, any other will do. */
const VARYING = [
  /[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}/, // a UID
  /\b\d+(?:\.\d+)?(?:ms|s|m)(?:\d+s)?\b/, // an age
];
const ELISION = "...";

/** The pattern suits both JavaScript and `grep -P`. */
function patternOfLine(line) {
  if (line === ELISION) return "(?:.*\\n)*";
  const pieces = line.split(new RegExp(`(${[...VARYING.map((it) => it.source), " +", "\\.\\.\\."].join("|")})`));
  return `${pieces.map(patternOfPiece).join("")}\\n`;
}

function patternOfPiece(piece) {
  if (piece === ELISION) return ".*";
  // A column is as wide as its widest entry.
  if (piece.startsWith(" ")) return " +";
  const varying = VARYING.find((it) => it.test(piece));
  return varying?.source ?? piece.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
}

/** Each step has `commands`. One whose output is shown also has `shown`, and a `pattern` for the whole of it. */
export function stepsOf(page) {
  const steps = [];
  for (const [, language, body] of page.matchAll(/^```(\w*)\n(.*?)\n```$/gms)) {
    const last = steps.at(-1);
    if (language === "sh") {
      steps.push({ commands: body });
    } else if (language === "text" && last && !last.shown) {
      last.shown = body;
      last.pattern = `^${body.split("\n").map(patternOfLine).join("")}$`;
    } else {
      throw new Error(`this block is neither commands nor their output:\n${body}`);
    }
  }
  return steps;
}
