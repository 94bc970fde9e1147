import { Composer, type ErrorCode, Lexer, LineCounter, Parser } from "yaml";
import { Converter } from "./convert.ts";
import { MAX_DEPTH, MAX_TOKENS, tooDeep, tooManyTokens } from "./limits.ts";
import { lineAt, ReadError } from "./text.ts";

export type Path = (string | number)[];

export interface Document {
  value: unknown;
  /** The line of the field at `path`, or of as much of the path as exists. */
  lineOf(path: Path): number;
}

/** The library's own messages may quote the text, so none of them is passed on. */
const SYNTAX: Partial<Record<ErrorCode, string>> = {
  BAD_ALIAS: "an alias or anchor has no valid name",
  BAD_DIRECTIVE: "a % directive is not valid",
  BAD_DQ_ESCAPE: "a backslash in double quotes starts no known escape; use single quotes",
  BAD_INDENT: "the indentation is wrong, or a bracket is not closed",
  BAD_SCALAR_START: "a value starts with a character that YAML reserves; put it in quotes",
  BLOCK_AS_IMPLICIT_KEY: 'the indentation is wrong, or a value that contains ": " needs quotes',
  BLOCK_IN_FLOW: "a bracket is not closed, or a comma is missing",
  KEY_OVER_1024_CHARS: "a key is longer than 1024 characters",
  MISSING_CHAR: "a colon, comma, quote, bracket or space is missing",
  MULTILINE_IMPLICIT_KEY: "a key has no colon, or the indentation is wrong",
  TAB_AS_INDENT: "a tab is used for indentation; YAML needs spaces",
  UNEXPECTED_TOKEN: "something stands where it cannot; check the indentation, quotes and commas",
};

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);

/** Splits JSON objects that simply follow one another, as `jq` prints them. Anything else stays one piece. */
function pieces(text: string): { text: string; firstLine: number }[] {
  const starts = [0];
  if (/^\s*\{/.test(text)) {
    let depth = 0;
    const next = /\s*\{/y;
    for (const token of text.matchAll(/"[^"\\]*(?:\\.[^"\\]*)*"|[{}]/g)) {
      if (token[0] === "{") depth++;
      if (token[0] !== "}") continue;
      depth--;
      next.lastIndex = token.index + 1;
      if (depth === 0 && next.test(text)) starts.push(token.index + 1);
    }
  }
  let firstLine = 1;
  return starts.map((start, index) => {
    const piece = { text: text.slice(start, starts[index + 1]), firstLine };
    firstLine += lineAt(piece.text, piece.text.length) - 1;
    return piece;
  });
}

/** Reads YAML or JSON as kubectl does. Empty documents are left out. Throws a `ReadError`. */
export function parseDocuments(whole: string): Document[] {
  const documents: Document[] = [];
  let lineOfOffset = (_offset: number): number => 1;
  const converter = new Converter((node) => lineOfOffset(node?.range?.[0] ?? 0));

  for (const { text, firstLine } of pieces(whole)) {
    const counter = new LineCounter();
    counter.addNewLine(0);
    lineOfOffset = (offset) => firstLine - 1 + counter.linePos(offset).line;
    const parser = new Parser(counter.addNewLine);
    // Fed token by token, so that a file beyond the limits is refused before it has cost time or stack.
    function* tokens() {
      let count = 0;
      for (const lexeme of new Lexer().lex(text)) {
        yield* parser.next(lexeme);
        if (parser.stack.length > MAX_DEPTH + 2) throw tooDeep(lineOfOffset(parser.offset));
        count++;
        if (count > MAX_TOKENS) throw tooManyTokens(lineOfOffset(parser.offset));
      }
      yield* parser.end();
    }
    const composer = new Composer({ schema: "failsafe", uniqueKeys: false, resolveKnownTags: false, merge: false });
    for (const { contents, errors } of composer.compose(tokens(), true, text.length)) {
      const [error] = errors;
      if (error)
        throw new ReadError(
          "ParseError",
          `not valid YAML or JSON: ${SYNTAX[error.code] ?? error.code}`,
          lineOfOffset(error.pos[0]),
        );
      converter.anchors.clear();
      const { value } = converter.convert(contents);
      const first = lineOfOffset(contents?.range[0] ?? 0);
      if (value !== null)
        documents.push({ value, lineOf: (path) => lineOfPath(value, path, converter.lines) ?? first });
    }
  }
  return documents;
}

function lineOfPath(root: unknown, path: Path, lines: Converter["lines"]): number | undefined {
  let line: number | undefined;
  let value = root;
  for (const key of path) {
    const found = typeof value === "object" && value !== null ? lines.get(value)?.get(key) : undefined;
    if (found === undefined) break;
    line = found;
    value = (value as Record<string | number, unknown>)[key];
  }
  return line;
}

export function formatPath(path: Path): string {
  const steps = path.map((key, index) => {
    if (typeof key === "number") return `[${key}]`;
    return index > 0 ? `.${key}` : key;
  });
  return steps.join("");
}
