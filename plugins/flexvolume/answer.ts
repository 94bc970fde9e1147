/** Reads what a flex driver printed. */

export interface Answer {
  status: "Success" | "Failure" | "Not supported";
  message: string;
  /** The other fields, by their names in lower case: Go reads JSON without regard to case. */
  fields: Record<string, unknown>;
}

/** More braces than this before the end are noise, and not worth the search. */
const MAX_CANDIDATES = 200;

export const lowerKeys = (value: unknown): Record<string, unknown> =>
  Object.fromEntries(Object.entries(value ?? {}).map(([key, item]) => [key.toLowerCase(), item]));

/** The JSON object that starts at `start`, and where it ends. */
function objectAt(text: string, start: number): { value: unknown; end: number } | undefined {
  const tokens = /"[^"\\]*(?:\\.[^"\\]*)*"|[{}]/gs;
  tokens.lastIndex = start;
  let depth = 0;
  for (let token = tokens.exec(text); token; token = tokens.exec(text)) {
    if (token[0] === "{") depth++;
    if (token[0] !== "}" || --depth > 0) continue;
    try {
      // Shell drivers put a command's output into their message as it is, line breaks and all.
      const mended = text
        .slice(start, tokens.lastIndex)
        .replace(/"[^"\\]*(?:\\.[^"\\]*)*"/gs, (it) => it.replace(/\n/g, "\\n").replace(/[\t\r]/g, " "));
      return { value: JSON.parse(mended), end: tokens.lastIndex };
    } catch {
      return undefined;
    }
  }
  return undefined;
}

function knownStatus(status: string): Answer["status"] | undefined {
  const word = status.toLowerCase().replace(/[^a-z]/g, "");
  if (word === "success") return "Success";
  if (word === "notsupported") return "Not supported";
  return word.startsWith("fail") ? "Failure" : undefined;
}

/** The last object with a status, among whatever else was printed. */
export function parseAnswer(text: string): Answer | undefined {
  let answer: Answer | undefined;
  let searched = 0;
  for (const { index } of [...text.matchAll(/\{\s*"/g)].slice(-MAX_CANDIDATES)) {
    const found = index < searched ? undefined : objectAt(text, index);
    if (!found) continue;
    searched = found.end;
    const { status, message = "", ...fields } = lowerKeys(found.value);
    if (typeof status !== "string") continue;
    const known = knownStatus(status);
    // A log line with a status of its own must not hide the answer before it.
    if (known || !answer)
      answer = {
        status: known ?? "Failure",
        message: `${known ? "" : `status "${status}" `}${message ?? ""}`.trim(),
        fields,
      };
  }
  return answer;
}
