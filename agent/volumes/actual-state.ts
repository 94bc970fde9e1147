import { Groups } from "../../lib/groups.ts";
import { fullName } from "../../lib/kubernetes/objects.ts";
import type { MountPlace } from "../../plugins/host/layout.ts";
import type { Note } from "../../plugins/host/notes.ts";
import type { DeviceRef, Handle } from "../../plugins/plugin.ts";
import { type DesiredMount, mountKey } from "./desired-state.ts";

/** A volume in a pod, as far as the agent knows. */
export interface ActualMount extends MountPlace {
  volume: string;
  /** Uncertain: it may be there, wholly or in part. It is mounted again if wanted, and unmounted if not. */
  state: "uncertain" | "mounted";
  /** Its names in the pod's spec. None for a directory that was found without a record. */
  names: string[];
  /** `namespace/name`. */
  pod?: string;
  path: string;
  handle: Handle;
  /** `path` was a mount point when it was set up. If it is none now, the mount has vanished. */
  isMount?: boolean;
  /** The mounts that its driver made inside `path`, relative to it. Unset if that is not known. */
  driversMounts?: string[];
  readOnly?: boolean;
  relabel?: boolean;
  deletesData?: boolean;
  summary?: string;
  /** What went wrong in setting it up, and did not hold the pod up. */
  notes?: Note[];
  /** Why nobody knows what this is. While it is mounted it is left alone. */
  unidentified?: string;
  /** Found at start, and not yet compared with what its pod asks for. */
  found?: boolean;
  revision?: string;
  refreshAt?: number;
}

/** The part of a shared volume that belongs to the node. */
export interface ActualDevice extends DeviceRef {
  volume: string;
  plugin: string;
  source?: string;
  attachable: boolean;
  attach: "detached" | "uncertain" | "attached";
  mount: "unmounted" | "uncertain" | "mounted";
  /** Found at start, and not wanted since. Some source that has not been read yet may want it. */
  found?: boolean;
  /** Mounts of it that its own path does not lead to: under a root of which this one is a copy, or made from a pod's. */
  inUseAt?: string[];
  /** The block device that its filesystem was on when it was last unmounted. */
  disk?: string;
  /** `namespace/name` of the pod that let go of it last, by which people ask why it is still there. */
  lastPod?: string;
  /** The size that it was last grown to, in bytes. */
  size?: number;
}

/** What a desired mount looks like once it exists. */
export function actualOf(wanted: DesiredMount): Omit<ActualMount, "state"> {
  const { podUid, plugin, name, block, volume, names, path, description } = wanted;
  const { handle = {}, readOnly, relabel, deletesData, summary } = description;
  const pod = fullName(wanted.pod);
  return { podUid, plugin, name, block, volume, names, pod, path, handle, readOnly, relabel, deletesData, summary };
}

/** A mount keeps the path that it was made at, even if the root is spelt otherwise now: its driver knows it by that. */
export const pathOf = (wanted: DesiredMount, mount: ActualMount | undefined): string =>
  mount?.isMount ? mount.path : wanted.path;

/** What is attached and mounted on the node. Its entries are never changed, only replaced. */
export class ActualState {
  readonly #devices = new Map<string, ActualDevice>();
  readonly #mounts = new Map<string, ActualMount>();
  readonly #byVolume = new Groups<ActualMount>();
  readonly #byPod = new Groups<ActualMount>();

  device(volume: string): ActualDevice | undefined {
    return this.#devices.get(volume);
  }

  /** A device that is neither attached nor mounted is forgotten. */
  setDevice(device: ActualDevice): void {
    if (device.attach === "detached" && device.mount === "unmounted") this.#devices.delete(device.volume);
    else this.#devices.set(device.volume, device);
  }

  mount(place: MountPlace): ActualMount | undefined {
    return this.#mounts.get(mountKey(place));
  }

  setMount(mount: ActualMount): void {
    const key = mountKey(mount);
    if (this.#mounts.get(key)?.volume !== mount.volume) this.deleteMount(mount);
    this.#mounts.set(key, mount);
    this.#byVolume.set(mount.volume, key, mount);
    this.#byPod.set(mount.podUid, key, mount);
  }

  deleteMount(place: MountPlace): void {
    const key = mountKey(place);
    const mount = this.#mounts.get(key);
    if (!mount) return;
    this.#mounts.delete(key);
    this.#byVolume.delete(mount.volume, key);
    this.#byPod.delete(mount.podUid, key);
  }

  mountsOf(volume: string): ActualMount[] {
    return this.#byVolume.membersOf(volume);
  }

  mountsOfPod(uid: string): ActualMount[] {
    return this.#byPod.membersOf(uid);
  }

  mounts(): ActualMount[] {
    return [...this.#mounts.values()];
  }

  devices(): ActualDevice[] {
    return [...this.#devices.values()];
  }

  volumeNames(): string[] {
    return [...new Set([...this.#devices.keys(), ...this.#byVolume.names()])];
  }
}
