/**
 * The contract between the volume manager and a plugin.
 *
 * A volume goes through `attach`, `mountDevice` and one `mount` for each pod, and back through `unmount`,
 * `unmountDevice` and `detach`. Only `mount` and `unmount` are required.
 *
 * The manager guarantees:
 * - The order above, across restarts too. Nothing is unmounted while a container of its pod may run.
 * - One operation at a time for a volume and pod. The others exclude everything else on their volume.
 * - A failed operation is tried again. Unless its error says `noEffect`, it is also undone when no longer wanted.
 *
 * A plugin guarantees:
 * - Every operation is idempotent, and finishes what an earlier attempt left half done.
 * - Every operation ends soon after its `signal` aborts.
 * - An error says `noEffect` only if this call cannot have done anything. It then leaves an earlier call's work alone.
 * - It touches the machine only through the `Host`, and puts no secret in a handle, a log or an error.
 */
import type { V1PersistentVolumeSpec, V1Volume } from "@kubernetes/client-node";
import type { Objects, PersistentVolume, Pod } from "../lib/kubernetes/objects.ts";
import type { MountPlace } from "./host/layout.ts";
import type { MountTable } from "./host/mounts/mount-table.ts";
import type { Usage } from "./host/tasks/files.ts";
import type { Ownership } from "./host/tasks/ownership.ts";

/** A volume of a pod, with its claim resolved. Exactly one of `inline` and `persistent` is set. */
export interface VolumeSpec {
  /** The PersistentVolume's name, or the name in the pod. */
  name: string;
  inline?: V1Volume;
  persistent?: PersistentVolume;
  /** The pod asks for its claim read-only. */
  readOnly: boolean;
  /** `volumeMode: Block`. */
  block: boolean;
}

/** The source of one type, whether inline or in a PersistentVolume. */
export function sourceOf<Type extends keyof V1Volume & keyof V1PersistentVolumeSpec>(
  spec: VolumeSpec,
  type: Type,
): V1Volume[Type] | V1PersistentVolumeSpec[Type] {
  return spec.inline?.[type] ?? spec.persistent?.spec[type];
}

/** What teardown needs, when the spec may be long gone. It is written to disk before the step that needs it. */
export type Handle = Record<string, string | undefined>;

/** A volume that is made ready once for the node, and then mounted into each pod. */
export interface SharedVolume {
  /** Equal for all specs that mean the same storage. */
  id: string;
  /** What it is made from, where the id alone does not settle that. A device from another source is released first. */
  source?: string;
  attach: boolean;
  /** Where `mountDevice` mounts it. Without it there is no such step. */
  path?: string;
}

export interface Description<Config> {
  /** All that the operations need. It may hold secrets: it stays in memory, and is only ever compared. */
  config: Config;
  handle?: Handle;
  shared?: SharedVolume;
  /** Where containers find the volume, if not in its directory under the pod's. */
  path?: string;
  /** `path` is the host's own: what is mounted there is not the agent's to watch. */
  hostOwned?: boolean;
  /** Containers get it read-only, whatever their `volumeMounts` say. */
  readOnly?: boolean;
  /** When this changes, `mount` is called again on the mounted volume. */
  revision?: string;
  /** Unmounting deletes what the pod wrote. Plans mark that. */
  deletesData?: boolean;
  /** The runtime may relabel it for SELinux. */
  relabel?: boolean;
  /** A few words for plans and `status`. */
  summary: string;
  /** What a plan could not see and took for granted. */
  assumption?: string;
}

/** What attaching returned: a device path, or a CSI publish context. */
export type Attachment = Record<string, string>;

/** A shared volume on this node. */
export interface DeviceRef {
  id: string;
  /** The name of the spec that it was first wanted by. */
  name: string;
  block: boolean;
  path?: string;
  /** `path` was a mount point when it was set up. */
  isMount?: boolean;
  handle: Handle;
  attachment?: Attachment;
}

export interface DeviceRequest<Config> extends DeviceRef {
  config: Config;
  /** The `fsGroup` of the pod that it is first mounted for. */
  group?: number;
}

/** A volume in a pod. */
export interface MountRef extends MountPlace {
  /** The volume's directory under the pod's. */
  directory: string;
  /** Where containers find it. */
  path: string;
  handle: Handle;
  device?: DeviceRef;
}

export interface MountRequest<Config> extends MountRef {
  config: Config;
  pod: Pod;
  /** The pod's `fsGroup`. Each plugin decides whether it applies. */
  ownership?: Ownership;
  /** The volume is mounted and may be in use. A failure must leave it so. */
  refresh: boolean;
  /** How many other pods have it mounted. */
  otherPods: number;
}

export interface Mounted {
  /** When `mount` is to be called again although nothing changed, in milliseconds since the epoch. */
  refreshAt?: number;
}

/** What a directory of a pod belongs to. */
export interface Identity {
  handle?: Handle;
  shared?: SharedVolume;
  path?: string;
}

export interface VolumeStats extends Partial<Usage> {
  /** The storage's own words, if it says that the volume is unwell. */
  abnormal?: string;
}

export interface VolumePlugin<Config = unknown> {
  /** `vendor/name`. It names the plugin's directories. */
  readonly name: string;
  /** No server or daemon stands behind its mounts, so one that is there is sound. */
  readonly neverStale?: boolean;
  supports(spec: VolumeSpec): boolean;
  /** Decides, without I/O, all about the volume. It is called again when an object that it read changes. */
  describe(spec: VolumeSpec, pod: Pod, objects: Objects): Description<Config>;

  mount(request: MountRequest<Config>, signal: AbortSignal): Promise<Mounted | undefined>;
  /** Leaves nothing at `directory`. Its subPath binds are gone by now. */
  unmount(ref: MountRef, signal: AbortSignal): Promise<void>;

  attach?(request: DeviceRequest<Config>, signal: AbortSignal): Promise<Attachment>;
  /** What is recorded before `attach`, and is all that `detach` gets if that never succeeds. This does no I/O. */
  attachmentInDoubt?(config: Config): Attachment | undefined;
  detach?(ref: DeviceRef, signal: AbortSignal): Promise<void>;
  /** Learns how a volume that a cluster's controller has attached can be reached. */
  attached?(request: DeviceRequest<Config>, devicePath: string, signal: AbortSignal): Promise<Attachment>;
  mountDevice?(request: DeviceRequest<Config>, signal: AbortSignal): Promise<void>;
  unmountDevice?(ref: DeviceRef, signal: AbortSignal): Promise<void>;
  /** The block device that attaching gave. It is not detached while the kernel says that it is in use. */
  blockDevice?(ref: DeviceRef): string | undefined;
  /** Grows a mounted volume to the size that its storage already has. */
  expand?(request: MountRequest<Config>, size: { from: number; to: number }, signal: AbortSignal): Promise<void>;
  stats?(ref: MountRef, signal: AbortSignal): Promise<VolumeStats>;

  // The rest only read, so that plans can call them.

  /** Throws what `mount` would be refused for on this machine. It may return something that a plan should say. */
  check?(config: Config): Promise<string | undefined>;
  /** For a volume found at start: its state if `mount` would change nothing, else `undefined`. */
  inspect?(request: MountRequest<Config>): Promise<Mounted | undefined>;
  /** Identifies a directory that has no record, such as a kubelet's. Without this, its name is all there is to know. */
  identify?(place: MountPlace, table: MountTable): Identity;
  /** The shared volumes that have a directory on this node. */
  findDevices?(table: MountTable): (DeviceRef & { attach: boolean })[];
}

/** Plugins that are named by what a spec says, as flexVolume drivers are. */
export interface PluginFamily {
  forSpec(spec: VolumeSpec): VolumePlugin | undefined;
  byName(name: string): VolumePlugin | undefined;
  /** The members that may have devices on this node. */
  known(): VolumePlugin[];
}
