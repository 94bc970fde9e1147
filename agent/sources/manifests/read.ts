import type { Problem } from "../../../lib/problem.ts";
import { strayHint } from "../../../lib/yaml/strays.ts";
import { decodeText, MAX_FILE_BYTES, ReadError } from "../../../lib/yaml/text.ts";
import { parseDocuments } from "../../../lib/yaml/yaml.ts";
import { readDocument } from "../decoding/document.ts";
import { asTemplate } from "../decoding/templates.ts";
import type { Entry, Unit } from "../source.ts";

/** A file as it was read. With any problem it has no entries: half of a manifest is not what its author meant. */
export interface Reading extends Unit {
  /** Its text, if it has problems. */
  text?: string;
}

/** More than this many say nothing new. */
const MAX_PROBLEMS = 20;

/** A reading that leaves these entries in force, as they are. */
export const unchanged = (entries: Entry[]): Reading => ({ entries, problems: [], notes: [] });

export function unreadable(file: string, error: unknown): Reading {
  const { reason = "Unreadable", message, line } = error as ReadError;
  return { entries: [], notes: [], problems: [{ reason, message, file, line }] };
}

export function readManifest(bytes: Uint8Array, file: string): Reading {
  let text: string | undefined;
  let reading: Reading = { entries: [], problems: [], notes: [] };
  try {
    text = decodeText(bytes);
    if (text.trim() === "") throw new ReadError("EmptyFile", "it is empty, which counts as not yet written");
    for (const document of parseDocuments(text)) readDocument(document, file, reading);
  } catch (error) {
    if (!(error instanceof ReadError)) throw error;
    reading = unreadable(file, error);
    // The names in a file that is not quite text can still be made out.
    if (bytes.length <= MAX_FILE_BYTES) text ??= Buffer.from(bytes).toString("latin1").replaceAll("\0", "");
  }
  if (reading.problems.length === 0) return reading;
  const template = asTemplate(text ?? "", reading.problems);
  const problems = template ?? reading.problems.slice(0, MAX_PROBLEMS).map((it) => withHint(text ?? "", it));
  if (!template && reading.problems.length > MAX_PROBLEMS) {
    const message = `it has ${reading.problems.length} problems, of which the first ${MAX_PROBLEMS} are shown`;
    reading.notes.push({ reason: "MoreProblems", message, file });
  }
  return { entries: [], problems, notes: reading.notes, text };
}

function withHint(text: string, problem: Problem): Problem {
  return { ...problem, message: problem.message + strayHint(text, problem.line ?? 0) };
}
