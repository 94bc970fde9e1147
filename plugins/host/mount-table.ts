import { readFileSync } from "node:fs";
import { isWithin } from "../layout.ts";

/** One line of /proc/self/mountinfo; see proc_pid_mountinfo(5). */
export interface MountEntry {
  id: number;
  parent: number;
  /** `major:minor` of the filesystem. */
  device: string;
  /** The directory of that filesystem which is mounted. */
  root: string;
  at: string;
  options: string[];
  shared: boolean;
  type: string;
  source: string;
}

const decode = (field: string): string =>
  field.includes("\\") ? field.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(parseInt(octal, 8))) : field;

function parseLine(line: string): MountEntry {
  const fields = line.split(" ");
  const [id, parent, device, root, at, options] = fields;
  const dash = fields.indexOf("-", 6);
  const [type, source] = fields.slice(dash + 1);
  if (dash < 0 || !device || !root || !at || !options || !type || source === undefined) {
    throw new Error(`the mount table has a line that cannot be read: ${line}`);
  }
  return {
    id: Number(id),
    parent: Number(parent),
    device,
    root: decode(root),
    at: decode(at),
    options: options.split(","),
    shared: fields.slice(6, dash).some((tag) => tag.startsWith("shared:")),
    type: decode(type),
    source: decode(source),
  };
}

/** A snapshot of the mounts. Asking it never touches a mount, so it answers for dead ones too. */
export class MountTable {
  readonly #text: string;
  #entries: MountEntry[] | undefined;
  #top: Map<string, MountEntry> | undefined;

  constructor(text: string) {
    this.#text = text;
  }

  static read(): MountTable {
    return new MountTable(readFileSync("/proc/self/mountinfo", "utf8"));
  }

  get entries(): MountEntry[] {
    this.#entries ??= this.#text.split("\n").filter(Boolean).map(parseLine);
    return this.#entries;
  }

  /** The part of the table that may concern `path`. Finding it costs far less than parsing the whole. */
  near(path: string): MountTable {
    const unescaped = ` ${/^[\w/.~-]*/.exec(path)?.[0]}`;
    const text = this.#text;
    const lines: string[] = [];
    for (let hit = text.indexOf(unescaped), end = 0; hit >= 0; hit = text.indexOf(unescaped, end)) {
      end = text.indexOf("\n", hit);
      if (end < 0) end = text.length;
      lines.push(text.slice(text.lastIndexOf("\n", hit) + 1, end));
    }
    return new MountTable(lines.join("\n"));
  }

  /** The topmost mount exactly at `path`. */
  at(path: string): MountEntry | undefined {
    if (!this.#top) {
      this.#top = new Map();
      for (const entry of this.entries) {
        // Of stacked mounts the later is on top, unless propagation tucked it under the earlier.
        if (this.#top.get(entry.at)?.parent !== entry.id) this.#top.set(entry.at, entry);
      }
    }
    return this.#top.get(path);
  }

  /** The mounts at or under `path`. */
  within(path: string): MountEntry[] {
    return this.near(path).entries.filter((entry) => isWithin(entry.at, path));
  }

  /** The mount that holds `path`, which must have no symlink in it. */
  holding(path: string): MountEntry | undefined {
    for (let at = path; at !== ""; at = at.slice(0, at.lastIndexOf("/"))) {
      const entry = this.at(at);
      if (entry) return entry;
    }
    return this.at("/");
  }
}
