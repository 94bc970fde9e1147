import { isDeepStrictEqual } from "node:util";
import {
  Composer,
  type ErrorCode,
  isAlias,
  isMap,
  isScalar,
  isSeq,
  Lexer,
  LineCounter,
  type Node,
  Parser,
  type Scalar,
  type YAMLMap,
} from "yaml";
import { plainScalar } from "./scalars.ts";
import { lineAt, MAX_FILE_BYTES, ReadError } from "./text.ts";

/** Custom resource definitions, the deepest manifests in use, reach about 40 levels. */
export const MAX_DEPTH = 200;
/** With aliases expanded. */
export const MAX_VALUES = 1_000_000;
/** The parser keeps each in memory until its document ends. */
const MAX_TOKENS = 4 * MAX_VALUES;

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

interface Converted {
  value: unknown;
  /** What it counts against the limits each time that an alias repeats it. */
  values: number;
  bytes: number;
  height: number;
}

/** Turns the nodes of one file into plain values, within the limits. */
class Converter {
  readonly lines = new WeakMap<object, Map<string | number, number>>();
  readonly anchors = new Map<string, Converted>();
  readonly #lineOf: (node: Node) => number;
  #values = 0;
  #bytes = 0;
  #hasAliases = false;

  constructor(lineOf: (node: Node) => number) {
    this.#lineOf = lineOf;
  }

  convert(node: Node | null): Converted {
    if (!node) return { value: null, values: 1, bytes: 0, height: 0 };
    const [values, bytes] = [this.#values, this.#bytes];
    if (isAlias(node)) {
      const target = this.anchors.get(node.source);
      if (!target) throw this.#error(node, "an alias (*) names no earlier anchor; if it is text, put it in quotes");
      this.#hasAliases = true;
      this.#count(node, target.values, target.bytes);
      return target;
    }
    this.#count(node, 1, isScalar(node) ? String(node.value).length : 0);
    const { value, height } = isScalar(node) ? { value: this.#scalar(node), height: 0 } : this.#collection(node);
    if (height > MAX_DEPTH) throw tooDeep(this.#lineOf(node));
    const converted = { value, height, values: this.#values - values, bytes: this.#bytes - bytes };
    if (node.anchor) this.anchors.set(node.anchor, converted);
    return converted;
  }

  #error(node: Node, message: string): ReadError {
    return new ReadError("ParseError", message, this.#lineOf(node));
  }

  #count(node: Node, values: number, bytes: number): void {
    this.#values += values;
    this.#bytes += bytes;
    if (this.#values <= MAX_VALUES && this.#bytes <= 2 * MAX_FILE_BYTES) return;
    const limit = this.#values > MAX_VALUES ? `${MAX_VALUES} keys and values` : `${MAX_FILE_BYTES >> 19} MiB of text`;
    const counting = this.#hasAliases ? "with its aliases expanded " : "";
    throw new ReadError("LimitExceeded", counting + beyond(limit), this.#lineOf(node));
  }

  #scalar(node: Scalar): unknown {
    const text = node.source ?? String(node.value ?? "");
    const tag = node.tag?.replace("tag:yaml.org,2002:", "!!");
    if (tag === "!!binary") return Buffer.from(text, "base64").toString();
    const plain = tag === undefined ? node.type === "PLAIN" : /^!!(int|float|bool|null)$/.test(tag);
    return plain ? plainScalar(text) : text;
  }

  #collection(node: Node): { value: object; height: number } {
    const lines = new Map<string | number, number>();
    let height = 0;
    const child = (item: unknown): unknown => {
      const converted = this.convert(item as Node | null);
      height = Math.max(height, converted.height + 1);
      return converted.value;
    };
    let value: object = [];
    if (isMap(node)) value = this.#map(node, lines, child);
    else if (isSeq(node)) {
      value = node.items.map((item, index) => {
        lines.set(index, this.#lineOf(item as Node));
        return child(item);
      });
    }
    this.lines.set(value, lines);
    return { value, height };
  }

  #map(node: YAMLMap, lines: Map<string | number, number>, child: (item: unknown) => unknown): object {
    const entries = new Map<string, unknown>();
    const explicit = new Set<string>();
    for (const pair of node.items) {
      const keyNode = (pair.key ?? node) as Node;
      const [key, value] = [child(pair.key), child(pair.value)];
      if (typeof key === "object")
        throw this.#error(keyNode, "a key is not a plain word; if this is text, put it in quotes");
      if (key === "<<" && isScalar(keyNode) && keyNode.type === "PLAIN") {
        // As in kubectl: the first of several merged maps wins, and a merge overrides the keys above it.
        for (const merged of [value].flat().reverse()) {
          if (!isRecord(merged)) throw this.#error(keyNode, "a merge key (<<) needs a map, or a list of maps");
          for (const [name, item] of Object.entries(merged)) entries.set(name, item);
          for (const [name, line] of this.lines.get(merged) ?? []) lines.set(name, line);
        }
        continue;
      }
      const name = String(key);
      // kubectl would take the last, and so drop whatever the first one says.
      if (explicit.has(name) && !isDeepStrictEqual(entries.get(name), value)) {
        const hint = name === "apiVersion" || name === "kind" ? '; is a "---" missing between two objects?' : "";
        throw this.#error(
          keyNode,
          `this key is given twice with different values, first on line ${lines.get(name)}${hint}`,
        );
      }
      explicit.add(name);
      entries.set(name, value);
      lines.set(name, this.#lineOf(keyNode));
    }
    return Object.fromEntries(entries);
  }
}

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);

const tooDeep = (line: number): ReadError =>
  new ReadError("LimitExceeded", `it is nested deeper than the limit of ${MAX_DEPTH} levels`, line);
const beyond = (limit: string): string => `it exceeds the limit of ${limit} in one file; split it into several`;
const tooManyTokens = (line: number): ReadError =>
  new ReadError("LimitExceeded", beyond(`${MAX_TOKENS} tokens (words, signs and spaces)`), line);

/** Splits JSON objects that simply follow one another, as `jq` prints them. Anything else stays one piece. */
function pieces(text: string): { text: string; firstLine: number }[] {
  const starts = [0];
  if (/^\s*\{/.test(text)) {
    let depth = 0;
    const next = /\s*\{/y;
    for (const token of text.matchAll(/"[^"\\]*(?:\\.[^"\\]*)*"|[{}]/g)) {
      if (token[0] === "{") depth++;
      next.lastIndex = token.index + 1;
      if (token[0] === "}" && --depth === 0 && next.test(text)) starts.push(token.index + 1);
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
        if (++count > MAX_TOKENS) throw tooManyTokens(lineOfOffset(parser.offset));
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

export const formatPath = (path: Path): string =>
  path.map((key, index) => (typeof key === "number" ? `[${key}]` : index > 0 ? `.${key}` : key)).join("");
