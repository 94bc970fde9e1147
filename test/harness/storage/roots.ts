// Root directories under other names, and in other places.
import { mkdirSync, readdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { directoryWith, read } from "../util.ts";

/** Gives the node's agent and commands another root from now on. */
export function useRoot(node, root) {
  node.flags = node.flags.map((flag) => (flag.startsWith("--root-dir=") ? `--root-dir=${root}` : flag));
  node.root = root;
}

/** Makes `path` a symlink to a new directory, and gives that. */
export function linkElsewhere(path) {
  const real = join(directoryWith(), "real");
  mkdirSync(real);
  symlinkSync(real, path);
  return real;
}

export function recordFiles(root) {
  const own = join(root, "volumelet");
  return readdirSync(own, { recursive: true }).flatMap((name) => (name.endsWith(".json") ? join(own, name) : []));
}

/** Rewrites the mount and device records as format 1 had them: with absolute paths, under the resolved root. */
export function asFormat1(root) {
  for (const file of recordFiles(root).filter((it) => /\/volumelet\/(devices|pods\/[^/]+\/volumes)\//.test(it))) {
    const { toldRoot: _, ...record } = JSON.parse(read(file));
    record.version = 1;
    if (record.path && !record.path.startsWith("/")) record.path = join(root, record.path);
    record.source &&= record.source.replace(/^volumelet\//, `${root}/$&`);
    record.summary &&= record.summary.replace(/^local (?=volumelet\/)/, `local ${root}/`);
    writeFileSync(file, JSON.stringify(record));
  }
}
