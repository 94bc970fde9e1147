import { fullName, type PersistentVolume } from "../../../lib/kubernetes/objects.ts";
import { PENDING } from "../../sources/objects.ts";
import type { ActualMount, ActualState } from "../actual-state.ts";
import type { Core } from "../core.ts";
import type { DesiredState } from "../desired-state.ts";
import type { World } from "../planner.ts";
import type { Populator } from "../populator/populator.ts";
import type { Attempt } from "../reconciler.ts";
import type { Adoptions } from "../recovery/adoption.ts";
import { type DeviceReport, progressOf, reportPod, type VolumeReport } from "./report.ts";

export interface ViewParts {
  world(): World;
  populator: Populator;
  adoptions: Adoptions;
}

/** Where a pod's volumes stand as a whole. */
export type VolumeStage = "missing" | "ready" | "released" | "gone";

/** Tells how the volumes stand. Nothing here changes them. */
export class VolumeView {
  readonly desired: Pick<DesiredState, "synced" | "pod" | "isReleased" | "mountsOf" | "volumeNames">;
  readonly actual: Pick<
    ActualState,
    "mount" | "mounts" | "mountsOf" | "mountsOfPod" | "device" | "devices" | "volumeNames"
  >;
  readonly #core: Core;
  readonly #parts: ViewParts;

  constructor(core: Core, parts: ViewParts) {
    this.desired = core.desired;
    this.actual = core.actual;
    this.#core = core;
    this.#parts = parts;
  }

  /**
   * A pod's mounted volumes, by their names in its spec. One that cannot be resolved at present counts too, as long
   * as it is mounted: after a restart a pod goes on with a Secret whose manifest has a typo.
   */
  mountedVolumes(uid: string): Map<string, ActualMount> {
    const mounts = this.actual.mountsOfPod(uid).filter((mount) => mount.state === "mounted");
    return new Map(mounts.flatMap((mount) => mount.names.map((name) => [name, mount])));
  }

  /** Whether the pod has every volume that its containers use. */
  isReady(uid: string): boolean {
    const desired = this.desired.pod(uid);
    if (!desired || desired.mounts.some((mount) => this.#parts.adoptions.isUnderWay(mount))) return false;
    const mounted = this.mountedVolumes(uid);
    return desired.used.every((name) => mounted.has(name));
  }

  /** Whether the pod has no volume left, and no operation is at work on one. */
  isGone(uid: string): boolean {
    return this.actual.mountsOfPod(uid).length === 0 && !this.#core.reconciler.isBusyFor(uid);
  }

  stageOf(uid: string): VolumeStage {
    if (this.desired.isReleased(uid)) return this.isGone(uid) ? "gone" : "released";
    return this.isReady(uid) ? "ready" : "missing";
  }

  /** Whether a PersistentVolume, or another that means the same storage, is wanted, attached or mounted. */
  isInUse({ metadata: { name }, spec: { csi } }: PersistentVolume): boolean {
    const twin = csi && `kubernetes.io/csi/${csi.driver}^${csi.volumeHandle}`;
    const wanted = this.desired.volumeNames().flatMap((volume) => this.desired.mountsOf(volume));
    return [...wanted, ...this.actual.mounts(), ...this.actual.devices()].some(
      (it) => it.name === name || it.volume === twin,
    );
  }

  /** Whether `report` may show a problem. It costs far less. */
  hasTrouble(uid: string): boolean {
    const desired = this.desired.pod(uid);
    const mounts = [...(desired?.mounts ?? []), ...this.actual.mountsOfPod(uid)];
    return (
      !!desired?.problems.some(({ reason }) => reason !== PENDING) ||
      mounts.some(({ volume }) => this.attemptsOf(volume).some(({ failure }) => failure))
    );
  }

  report(uid: string): VolumeReport[] {
    return reportPod(uid, this.#parts.world(), this.#core.reconciler);
  }

  deviceReports(): DeviceReport[] {
    return this.actual.devices().map(({ volume, name, plugin, attach, attachable, mount, path, lastPod }) => {
      const users = [
        ...this.actual.mountsOf(volume).map((it) => it.pod ?? it.podUid),
        ...this.desired.mountsOf(volume).map((it) => fullName(it.pod)),
      ];
      return {
        name,
        uniqueName: volume,
        plugin,
        attach: attachable ? attach : "none",
        mount,
        path,
        pods: [...new Set(users)],
        lastPod: users.length === 0 ? lastPod : undefined,
        ...progressOf(volume, "", this.#parts.world(), this.#core.reconciler),
      };
    });
  }

  /** The latest run of each operation on a volume. */
  attemptsOf(volume: string): Attempt[] {
    return this.#core.reconciler.attemptsOf(volume);
  }

  /** Whether any operation is under way. */
  get busy(): boolean {
    return this.#core.reconciler.busy;
  }

  /** Calls `listener` as each operation ends. */
  onAttempt(listener: (attempt: Attempt) => void): void {
    this.#core.reconciler.onAttempt(listener);
  }

  /** Calls `listener` whenever something about the pod's volumes may have changed. */
  watchPod(uid: string, listener: () => void): () => void {
    return this.#core.changes.watchPod(uid, listener);
  }

  /** Resolves when `condition` holds, or with false when `signal` aborts. It is tested after every change. */
  until(condition: () => boolean, signal?: AbortSignal): Promise<boolean> {
    return this.#core.changes.until(condition, signal);
  }

  /** Resolves when the mounts that were found at start have been compared with the pods set so far. */
  adopted(): Promise<void> {
    return this.#parts.adoptions.finished();
  }

  /** For a look without an agent: resolves when every object that the pods use has been read, or has failed to be. */
  async resolved(): Promise<void> {
    await this.until(() => !this.#parts.populator.awaitsObjects);
    await this.adopted();
  }
}
