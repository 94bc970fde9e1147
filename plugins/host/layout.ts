import { realpathSync } from "node:fs";
import { basename, dirname, isAbsolute, join, relative } from "node:path";

/** Where one volume of one pod stands on disk. */
export interface MountPlace {
  podUid: string;
  plugin: string;
  /** The PersistentVolume's name, or for an inline volume its name in the pod. */
  name: string;
  /** A raw block volume. */
  block: boolean;
}

export const escapeName = (name: string): string => name.replaceAll("/", "~");
export const unescapeName = (name: string): string => name.replaceAll("~", "/");

/** A directory whose path has a symlink in it, and the path that the mount table has for it. */
export interface Link {
  spelt: string;
  real: string;
}

/** The directories that hold mounts, and that an operator may have put on another disk. Parents come first. */
const MOVABLE = [
  ".",
  "pods",
  "plugins",
  "plugins/kubernetes.io",
  "plugins/kubernetes.io/csi",
  "volumelet",
  "volumelet/volumes",
  "volumelet/exports",
];

/** `path` without symlinks. The part of it that does not exist stays as it is. */
export function canonical(path: string): string {
  try {
    return realpathSync.native(path);
  } catch {
    return dirname(path) === path ? path : join(canonical(dirname(path)), basename(path));
  }
}

/** `path` with these links followed, by name alone: no mount is touched. */
export function follow(links: Link[], path: string): string {
  const link = links.findLast(({ spelt }) => isWithin(path, spelt));
  return link ? join(link.real, relative(link.spelt, path)) : path;
}

/**
 * The paths under the root directory. All but `own` are the kubelet's, so that either agent can take over.
 *
 * They are spelt as the user spelt the root, since a driver in a pod sees it under that name only.
 */
export class Layout {
  readonly root: string;
  readonly pods: string;
  readonly plugins: string;
  readonly pluginRegistry: string;
  /** For reading the mount table, which has no symlinks in it. On most nodes there are none. */
  readonly links: Link[] = [];

  constructor(root: string) {
    this.root = root;
    this.pods = join(root, "pods");
    this.plugins = join(root, "plugins");
    this.pluginRegistry = join(root, "plugins_registry");
    this.addSpelling(root);
  }

  /** Lets the mount table be asked about paths under another name of the root. */
  addSpelling(root: string): void {
    for (const spelt of MOVABLE.map((name) => join(root, name))) {
      const real = canonical(spelt);
      if (real !== this.resolve(spelt)) this.links.push({ spelt, real });
    }
  }

  /** What the kernel calls a path under the root. */
  resolve(path: string): string {
    return follow(this.links, path);
  }

  /** A path as a record holds it: relative if it is under the root, so that the root can be moved. */
  portable(path: string): string {
    const root = [this.root, this.resolve(this.root)].find((it) => isWithin(path, it));
    return root === undefined ? path : relative(root, path) || ".";
  }

  /** Undoes `portable`. */
  absolute(path: string): string {
    return isAbsolute(path) ? path : join(this.root, path);
  }

  pod(uid: string, ...parts: string[]): string {
    return join(this.pods, uid, ...parts);
  }

  volume(place: MountPlace): string {
    return this.pod(place.podUid, place.block ? "volumeDevices" : "volumes", escapeName(place.plugin), place.name);
  }

  /** The directory that holds the subPath binds of one volume, as `<container>/<index of the volumeMount>`. */
  subPaths(podUid: string, volume: string): string {
    return this.pod(podUid, "volume-subpaths", volume);
  }

  /** Volumelet's own records. */
  own(...parts: string[]): string {
    return join(this.root, "volumelet", ...parts);
  }
}

/** Whether `path` is `directory` or lies under it, by name alone. */
export function isWithin(path: string, directory: string): boolean {
  return path === directory || path.startsWith(directory.endsWith("/") ? directory : `${directory}/`);
}
