import { isDeepStrictEqual } from "node:util";
import { isAlias, isMap, isScalar, isSeq, type Node, type Scalar, type YAMLMap } from "yaml";
import { beyond, MAX_DEPTH, MAX_VALUES, tooDeep } from "./limits.ts";
import { plainScalar } from "./scalars.ts";
import { MAX_FILE_BYTES, ReadError } from "./text.ts";

interface Converted {
  value: unknown;
  /** What it counts against the limits each time that an alias repeats it. */
  values: number;
  bytes: number;
  height: number;
}

/** Turns the nodes of one file into plain values, within the limits. */
export class Converter {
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
    const valuesBefore = this.#values;
    const bytesBefore = this.#bytes;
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
    const converted = { value, height, values: this.#values - valuesBefore, bytes: this.#bytes - bytesBefore };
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
      const key = child(pair.key);
      const value = child(pair.value);
      if (typeof key === "object")
        throw this.#error(keyNode, "a key is not a plain word; if this is text, put it in quotes");
      if (key === "<<" && isScalar(keyNode) && keyNode.type === "PLAIN") {
        // As in kubectl: the first of several merged maps wins, and a merge overrides the keys above it.
        const maps: unknown[] = Array.isArray(value) ? [...value] : [value];
        for (const merged of maps.reverse()) {
          if (typeof merged !== "object" || merged === null || Array.isArray(merged))
            throw this.#error(keyNode, "a merge key (<<) needs a map, or a list of maps");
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
