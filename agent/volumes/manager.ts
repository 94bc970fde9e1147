import type { Pod } from "../../lib/kubernetes/objects.ts";
import type { ActualMount } from "./actual-state.ts";
import type { Core } from "./core.ts";
import type { Holds } from "./holds.ts";
import type { Populator } from "./populator/populator.ts";
import type { VolumeReport } from "./view/report.ts";
import type { VolumeView } from "./view/view.ts";

export interface ManagerParts extends Core {
  populator: Populator;
  holds: Holds;
  view: VolumeView;
}

const GID_ANNOTATION = "pv.beta.kubernetes.io/gid";

function timedOut(what: string, volumes: VolumeReport[]): Error {
  const causes = volumes.map(
    ({ name, problem, waitingFor }) => `"${name}": ${problem?.message ?? `waiting for ${waitingFor ?? "its turn"}`}`,
  );
  return new Error(`volumes ${what}: ${causes.join("; ")}`);
}

/** Gives pods their volumes, and takes them away once it is told that their containers have ended. */
export class VolumeManager {
  readonly #parts: ManagerParts;

  constructor(parts: ManagerParts) {
    this.#parts = parts;
  }

  start(): void {
    this.#parts.reconciler.start();
  }

  async stop(): Promise<void> {
    this.#parts.populator.stop();
    await this.#parts.reconciler.stop();
  }

  /** Declares that the pod needs its volumes, or gives its newer version. */
  setPod(pod: Pod): void {
    this.#parts.populator.follow(pod);
  }

  /** The pod keeps its volumes as they are, and no longer follows its objects, which may be leaving with it. */
  freezePod(uid: string): void {
    this.#parts.populator.unfollow(uid);
  }

  /** Declares that the runtime has shown all containers of the pod to have ended, and that none will start. */
  releasePod(uid: string): void {
    const { desired, actual, changes, holds } = this.#parts;
    if (desired.isReleased(uid)) return;
    this.freezePod(uid);
    holds.resume(uid);
    const had = actual.mountsOfPod(uid).map((mount) => mount.volume);
    changes.announce([...desired.releasePod(uid), ...had], [uid]);
  }

  /** For a released pod that has no volumes left. */
  forgetPod(uid: string): void {
    this.#parts.desired.forgetPod(uid);
  }

  /** Every source has been read in full, and each of its pods has been set. */
  markSynced(): void {
    const { desired, actual, changes } = this.#parts;
    if (desired.synced) return;
    desired.synced = true;
    changes.announce(actual.volumeNames());
  }

  /** Resolves when all volumes of the pod are mounted. When `signal` aborts, it names those that are not, and why. */
  async waitForAttachAndMount(uid: string, signal: AbortSignal): Promise<void> {
    const { changes, view } = this.#parts;
    if (await changes.untilPod(uid, () => view.isReady(uid), signal)) return;
    const missing = view.report(uid).filter((volume) => volume.state !== "mounted");
    throw timedOut("not mounted", missing);
  }

  /** Resolves when the pod has no volume left. When `signal` aborts, it names those that are left, and why. */
  async waitForUnmount(uid: string, signal: AbortSignal): Promise<void> {
    const { changes, view } = this.#parts;
    if (await changes.untilPod(uid, () => view.isGone(uid), signal)) return;
    throw timedOut("still mounted", view.report(uid));
  }

  /** A pod's mounted volumes, by their names in its spec. */
  mountedVolumes(uid: string): Map<string, ActualMount> {
    return this.#parts.view.mountedVolumes(uid);
  }

  /** The groups that the pod's PersistentVolumes ask for, and that it does not have anyway. */
  extraGroups(pod: Pod): number[] {
    const { supplementalGroups = [], fsGroup } = pod.spec.securityContext ?? {};
    const groups = (this.#parts.desired.pod(pod.metadata.uid)?.mounts ?? [])
      .map(({ spec }) => spec.persistent?.metadata.annotations?.[GID_ANNOTATION] ?? "")
      .filter((gid) => /^\d{1,10}$/.test(gid))
      .map(Number);
    return [...new Set(groups)].filter((gid) => gid !== fsGroup && !supplementalGroups.includes(gid));
  }
}
