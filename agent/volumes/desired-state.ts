import { Groups } from "../../lib/groups.ts";
import type { Claim, Pod } from "../../lib/kubernetes/objects.ts";
import type { Problem } from "../../lib/problem.ts";
import type { MountPlace } from "../../plugins/host/layout.ts";
import type { Description, VolumeSpec } from "../../plugins/plugin.ts";

/** Names one directory of one pod. */
export const mountKey = ({ podUid, plugin, name, block }: MountPlace): string =>
  `${podUid}/${plugin}/${name}${block ? "/block" : ""}`;

/** The kubelet's unique volume name: of the storage if that is shared, else of the pod's own directory. */
export const volumeName = (place: MountPlace, sharedId: string | undefined): string =>
  `${place.plugin}/${sharedId ?? `${place.podUid}-${place.name}`}`;

/** A volume that a pod should have. */
export interface DesiredMount extends MountPlace {
  volume: string;
  pod: Pod;
  /** Its names in the pod's spec: a pod may name one claim twice. */
  names: string[];
  spec: VolumeSpec;
  claim?: Claim;
  description: Description<unknown>;
  directory: string;
  path: string;
  /** Set while the storage is larger than the claim's status says, in bytes. */
  growth?: { from: number; to: number };
}

export interface DesiredPod {
  pod: Pod;
  /** The volumes that its containers use. */
  used: string[];
  mounts: DesiredMount[];
  /** Why a used volume is not among the mounts, or cannot be kept up to date. */
  problems: Problem[];
}

/** Which pods should have which volumes. */
export class DesiredState {
  /** Every source has been read in full, and each of its pods has been set. */
  synced = false;
  readonly #pods = new Map<string, DesiredPod>();
  readonly #volumes = new Groups<DesiredMount>();
  readonly #released = new Set<string>();

  /** Returns the volumes that this touches. */
  setPod(desired: DesiredPod): string[] {
    const { uid } = desired.pod.metadata;
    const before = this.#pods.get(uid)?.mounts ?? [];
    const keys = new Set(desired.mounts.map((mount) => `${mount.volume} ${mountKey(mount)}`));
    for (const mount of before) if (!keys.has(`${mount.volume} ${mountKey(mount)}`)) this.#remove(mount);
    this.#pods.set(uid, desired);
    this.#released.delete(uid);
    for (const mount of desired.mounts) this.#volumes.set(mount.volume, mountKey(mount), mount);
    return [...before, ...desired.mounts].map((mount) => mount.volume);
  }

  /**
   * Declares that no container of the pod runs or will run. Only this lets its volumes be unmounted: a pod that
   * is merely unknown keeps what it has. Returns the volumes that it wanted.
   */
  releasePod(uid: string): string[] {
    const mounts = this.#pods.get(uid)?.mounts ?? [];
    for (const mount of mounts) this.#remove(mount);
    this.#pods.delete(uid);
    this.#released.add(uid);
    return mounts.map((mount) => mount.volume);
  }

  /** For a released pod that has no volumes left. */
  forgetPod(uid: string): void {
    this.#released.delete(uid);
  }

  #remove(mount: DesiredMount): void {
    this.#volumes.delete(mount.volume, mountKey(mount));
  }

  isReleased(uid: string): boolean {
    return this.#released.has(uid);
  }

  pod(uid: string): DesiredPod | undefined {
    return this.#pods.get(uid);
  }

  /** The pods' mounts of a volume, oldest first. */
  mountsOf(volume: string): DesiredMount[] {
    return this.#volumes.membersOf(volume);
  }

  volumeNames(): string[] {
    return this.#volumes.names();
  }
}
