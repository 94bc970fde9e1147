import { join } from "node:path";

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

/** The paths under the root directory. All but `own` are the kubelet's, so that either agent can take over. */
export class Layout {
  readonly root: string;
  readonly pods: string;
  readonly plugins: string;
  readonly pluginRegistry: string;

  constructor(root: string) {
    this.root = root;
    this.pods = join(root, "pods");
    this.plugins = join(root, "plugins");
    this.pluginRegistry = join(root, "plugins_registry");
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
