import { readFileSync } from "node:fs";
import { join, relative } from "node:path";
import { follow, isWithin, type Link } from "../layout.ts";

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

/**
 * A snapshot of the mounts. Asking it never touches a mount, so it answers for dead ones too.
 *
 * A path that it is asked about may have no symlinks in it other than `links`.
 */
export class MountTable {
  readonly #text: string;
  readonly #links: Link[];
  #entries: MountEntry[] | undefined;
  #top: Map<string, MountEntry> | undefined;

  constructor(text: string, links: Link[] = []) {
    this.#text = text;
    this.#links = links;
  }

  static read(links: Link[] = []): MountTable {
    return new MountTable(readFileSync("/proc/self/mountinfo", "utf8"), links);
  }

  /** The same snapshot, for paths with these links in them. */
  through(links: Link[]): MountTable {
    return new MountTable(this.#text, links);
  }

  /** Every mount, as the kernel names it. */
  get entries(): MountEntry[] {
    this.#entries ??= this.#text.split("\n").filter(Boolean).map(parseLine);
    return this.#entries;
  }

  /** The part of the table that may concern `path`, which has no symlink in it. Finding it costs far less than parsing the whole. */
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
    return this.#topAt(follow(this.#links, path));
  }

  #topAt(path: string): MountEntry | undefined {
    if (!this.#top) {
      this.#top = new Map();
      for (const entry of this.entries) {
        // Of stacked mounts the later is on top, unless propagation tucked it under the earlier.
        if (this.#top.get(entry.at)?.parent !== entry.id) this.#top.set(entry.at, entry);
      }
    }
    return this.#top.get(path);
  }

  /** The mounts at or under `path`, spelt as it is. */
  within(path: string): MountEntry[] {
    const top = { spelt: path, real: follow(this.#links, path) };
    const found = new Map<number, MountEntry>();
    for (const { spelt, real } of [top, ...this.#links.filter((link) => isWithin(link.spelt, path))]) {
      for (const entry of this.near(real).entries.filter(({ at }) => isWithin(at, real))) {
        found.set(entry.id, spelt === real ? entry : { ...entry, at: join(spelt, relative(real, entry.at)) });
      }
    }
    return [...found.values()];
  }

  /** The mount that holds `path`. */
  holding(path: string): MountEntry | undefined {
    for (let at = follow(this.#links, path); at !== ""; at = at.slice(0, at.lastIndexOf("/"))) {
      const entry = this.#topAt(at);
      if (entry) return entry;
    }
    return this.#topAt("/");
  }
}
