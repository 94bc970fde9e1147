import { randomInt } from "node:crypto";
import * as fs from "node:fs";
import { dirname, join, relative } from "node:path";
import { hasCode, ifExists } from "../../../lib/errors.ts";
import { kindOf } from "./locate.ts";
import { removeTree } from "./remove.ts";
import type { Progress } from "./walk.ts";

export interface ProjectedFile {
  data: Uint8Array;
  mode: number;
  /** Its owner, where that is not the agent. */
  user?: number;
}

/** Files by their relative path, and the pod's `fsGroup`. */
export interface Projection {
  directory: string;
  files: Map<string, ProjectedFile>;
  group?: number;
  /**
   * Where containers have other mounts. These and their parents stand outside the versions, since the kernel drops
   * a mount when the file under it is deleted. What is projected into such a parent is linked name by name.
   */
  mountPoints?: string[];
}

const DATA = "..data";
const NEXT = "..data_tmp";
/** The name of one version: `..2026_01_31_23_59_59.123456789`. */
const VERSION = /^\.\.\d{4}(_\d\d){5}\.\d+$/;

const modeOf = (file: ProjectedFile, group: number | undefined): number =>
  group === undefined ? file.mode : file.mode | 0o440;

/** For "a/b/c": "a", "a/b" and "a/b/c". */
const stepsTo = (path: string): string[] =>
  path.split("/").map((_, index, names) => names.slice(0, index + 1).join("/"));
const targetOf = (link: string): string => `${"../".repeat(link.split("/").length - 1)}${DATA}/${link}`;

/** The directories on the way to the mount points. A name that is taken already, as by a link, ends the way. */
function standingDirectories(
  { directory, mountPoints = [] }: Projection,
  onMissing?: (path: string) => void,
): Set<string> {
  const standing = new Set<string>();
  for (const point of mountPoints) {
    for (const step of stepsTo(point)) {
      const path = join(directory, step);
      if (kindOf(path) === "none") onMissing?.(path);
      if (kindOf(path) !== "directory") break;
      standing.add(step);
    }
  }
  return standing;
}

/** The links by which the files are seen. */
const linksTo = (files: Projection["files"], standing: Set<string>): Set<string> =>
  new Set([...files.keys()].flatMap((path) => stepsTo(path).find((step) => !standing.has(step)) ?? []));

function linkTarget(path: string): string | undefined {
  try {
    return fs.readlinkSync(path);
  } catch (error) {
    if (hasCode(error, "ENOENT", "EINVAL")) return undefined;
    throw error;
  }
}

/** The version in force, if it holds exactly these files. */
function matchingVersion({ directory, files, group }: Projection): string | undefined {
  const version = linkTarget(join(directory, DATA));
  if (version === undefined || !VERSION.test(version)) return undefined;
  const top = join(directory, version);
  const present = ifExists(() => fs.readdirSync(top, { recursive: true, withFileTypes: true }));
  if (!present) return undefined;
  const paths = new Set(present.filter((it) => it.isFile()).map((it) => relative(top, join(it.parentPath, it.name))));
  if (paths.size !== files.size) return undefined;
  for (const [path, file] of files) {
    if (!paths.has(path)) return undefined;
    const stats = fs.lstatSync(join(top, path));
    if ((stats.mode & 0o777) !== modeOf(file, group) || (group !== undefined && stats.gid !== group)) return undefined;
    if (stats.size !== file.data.length || !fs.readFileSync(join(top, path)).equals(file.data)) return undefined;
  }
  return version;
}

/** What does not belong: other versions, and links to files that have gone. */
function leftovers({ directory, files }: Projection, version: string, standing: Set<string>): string[] {
  const wanted = linksTo(files, standing);
  const present = [".", ...standing].flatMap((parent) =>
    fs.readdirSync(join(directory, parent)).map((name) => join(parent, name)),
  );
  return present.filter((name) => {
    if (name.startsWith("..")) return name === NEXT || (VERSION.test(name) && name !== version);
    return !wanted.has(name) && linkTarget(join(directory, name)) === targetOf(name);
  });
}

/** Whether `project` would change nothing. */
export function isProjected(projection: Projection): boolean {
  const version = matchingVersion(projection);
  const standing = standingDirectories(projection);
  if (version === undefined || leftovers(projection, version, standing).length > 0) return false;
  return [...linksTo(projection.files, standing)].every((name) =>
    ifExists(() => fs.lstatSync(join(projection.directory, name))),
  );
}

function writeVersion({ directory, files, group }: Projection, progress: Progress): string {
  const stamp = new Date().toISOString().slice(0, 19).replace(/\D/g, "_");
  const version = `..${stamp}.${randomInt(2 ** 32)}`;
  const made = new Set([directory]);
  const makeDirectory = (path: string): void => {
    if (made.has(path)) return;
    makeDirectory(dirname(path));
    fs.mkdirSync(path);
    if (group !== undefined) fs.chownSync(path, -1, group);
    fs.chmodSync(path, group === undefined ? 0o755 : 0o2755);
    made.add(path);
  };
  try {
    makeDirectory(join(directory, version));
    for (const [name, file] of files) {
      const path = join(directory, version, name);
      makeDirectory(dirname(path));
      fs.writeFileSync(path, file.data, { flag: "wx", mode: 0o600 });
      if (group !== undefined || file.user !== undefined) fs.chownSync(path, file.user ?? -1, group ?? -1);
      fs.chmodSync(path, modeOf(file, group));
    }
  } catch (error) {
    removeTree({ path: join(directory, version), within: directory }, progress);
    throw error;
  }
  return version;
}

/**
 * Makes a directory show exactly these files, in the kubelet's layout: each name links into `..data`, which links
 * to the version in force. A version is complete, owner and mode included, before one rename puts it in force.
 * Every later step is derived from the disk, so the next call finishes whatever a crash left undone.
 *
 * The version that this call replaces stays until the next, since a reader may have followed `..data` into it a moment
 * ago. Tells whether there is such a version.
 */
export function project(projection: Projection, progress: Progress): boolean {
  const { directory, files } = projection;
  let replaced: string | undefined;
  let version = matchingVersion(projection);
  if (version === undefined) {
    replaced = linkTarget(join(directory, DATA));
    version = writeVersion(projection, progress);
    ifExists(() => fs.unlinkSync(join(directory, NEXT)));
    fs.symlinkSync(version, join(directory, NEXT));
    fs.renameSync(join(directory, NEXT), join(directory, DATA));
  }
  const standing = standingDirectories(projection, (path) => fs.mkdirSync(path, 0o755));
  for (const name of linksTo(files, standing)) {
    const link = join(directory, name);
    if (!ifExists(() => fs.lstatSync(link))) fs.symlinkSync(targetOf(name), link);
  }
  for (const name of leftovers(projection, version, standing)) {
    if (name !== replaced) removeTree({ path: join(directory, name), within: directory }, progress);
  }
  return replaced !== undefined;
}
