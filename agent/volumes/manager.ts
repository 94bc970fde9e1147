import { isDeepStrictEqual } from "node:util";
import type { Clock } from "../../lib/async/clock.ts";
import { Topics } from "../../lib/async/signals.ts";
import type { NodeFacts, PersistentVolume, Pod } from "../../lib/kubernetes/objects.ts";
import { isBuiltIn } from "../../plugins/flexvolume/built-in-names.ts";
import type { VolumeStats } from "../../plugins/plugin.ts";
import { Dependencies, type LiveObjects, PENDING } from "../sources/objects.ts";
import type { ActualMount, ActualState } from "./actual-state.ts";
import { type DesiredMount, DesiredState, mountKey } from "./desired-state.ts";
import { Executor, type ExecutorParts } from "./executor.ts";
import type { Handshake, Operation, Wait, World } from "./planner.ts";
import { populate } from "./populator.ts";
import { missingVolumes, mountedVolumes } from "./readiness.ts";
import { type Attempt, Reconciler } from "./reconciler.ts";
import { adopt } from "./recovery/adoption.ts";
import { reportPod, type VolumeReport } from "./report.ts";
import { mountRef } from "./requests.ts";

export interface VolumeManagerParts extends Omit<ExecutorParts, "handshake"> {
  objects: LiveObjects;
  node: NodeFacts;
  clock: Clock;
  /** Who attaches, in a cluster. Unset without one. */
  attacher?: "controller" | "node";
  deadlineMs?: number;
}

const GID_ANNOTATION = "pv.beta.kubernetes.io/gid";
const IN_USE = "volumes in use";
const ANY = "any change";

/** What a pod's volumes are made from. Most updates of a pod change only its status. */
const inputsOf = ({ metadata, spec }: Pod): string => JSON.stringify([metadata.labels, metadata.annotations, spec]);

/** Gives pods their volumes, and takes them away once it is told that their containers have ended. */
export class VolumeManager {
  readonly desired = new DesiredState();
  readonly actual: ActualState;
  readonly reconciler: Reconciler;
  readonly #parts: VolumeManagerParts;
  readonly #topics = new Topics();
  readonly #pods = new Map<string, { pod: Pod; dependencies: Dependencies }>();
  readonly #inUse = new Set<string>();
  readonly #reported = new Set<string>();
  readonly #attached = new Map<string, string>();
  readonly #handshake: Handshake | undefined;
  /** The mounts that are being compared with their pod's spec, by key. */
  readonly #adopting = new Map<string, Promise<void>>();
  /** How many containers of each pod are being started on a subPath. */
  readonly #still = new Map<string, number>();
  readonly #attemptListeners: ((attempt: Attempt) => void)[] = [];
  readonly #waitListeners: ((wait: Wait) => void)[] = [];
  readonly #unidentified: ActualMount[];
  readonly #paused = new Set<string>();
  #synced = false;

  constructor(parts: VolumeManagerParts) {
    const { actual, attacher, clock, deadlineMs } = parts;
    this.#parts = parts;
    this.actual = actual;
    this.#unidentified = actual.mounts().filter((mount) => mount.unidentified);
    this.#handshake = attacher && {
      reported: this.#reported,
      attached: attacher === "controller" ? this.#attached : undefined,
    };
    const executor = new Executor({
      ...parts,
      handshake: this.#handshake,
      isReleased: (uid) => this.desired.isReleased(uid),
    });
    this.reconciler = new Reconciler({
      clock,
      deadlineMs,
      world: () => this.world(),
      execute: (operation, signal) => executor.execute(operation, signal),
      isHeld: (operation) => this.#isHeld(operation),
      onFinish: (attempt) => this.#finished(attempt),
      onWait: (wait) => {
        for (const listener of this.#waitListeners) listener(wait);
      },
    });
    // A controller may have attached a volume anew while the agent was away.
    for (const device of attacher === "controller" ? actual.devices() : []) {
      if (device.attach === "attached") actual.setDevice({ ...device, attach: "uncertain" });
    }
    this.changed(actual.volumeNames());
  }

  start(): void {
    this.reconciler.start();
  }

  async stop(): Promise<void> {
    for (const { dependencies } of this.#pods.values()) dependencies.clear();
    await this.reconciler.stop();
  }

  world(): World {
    const { desired, actual } = this;
    return { desired, actual, synced: this.#synced, handshake: this.#handshake, now: this.#parts.clock.now() };
  }

  /** Declares that the pod needs its volumes, or gives its newer version. */
  setPod(pod: Pod): void {
    const { uid } = pod.metadata;
    const known = this.#pods.get(uid);
    if (known?.pod === pod) return;
    const dependencies = known?.dependencies ?? new Dependencies(this.#parts.objects, () => this.#populate(uid));
    this.#pods.set(uid, { pod, dependencies });
    const settled = known && this.desired.pod(uid)?.problems.length === 0;
    if (!settled || inputsOf(known.pod) !== inputsOf(pod)) this.#populate(uid);
  }

  /** The pod keeps its volumes as they are, and no longer follows its objects, which may be leaving with it. */
  freezePod(uid: string): void {
    this.#pods.get(uid)?.dependencies.clear();
    this.#pods.delete(uid);
  }

  /** While a pod is paused its volumes count as wanted, and none is set up. Its directory is being made. */
  setPaused(uid: string, paused: boolean): void {
    if (paused) this.#paused.add(uid);
    else this.#paused.delete(uid);
    this.reconciler.wake((this.desired.pod(uid)?.mounts ?? []).map((mount) => mount.volume));
  }

  /** Declares that the runtime has shown all containers of the pod to have ended, and that none will start. */
  releasePod(uid: string): void {
    if (this.desired.isReleased(uid)) return;
    this.freezePod(uid);
    this.#paused.delete(uid);
    const had = this.actual.mountsOfPod(uid).map((mount) => mount.volume);
    this.changed([...this.desired.releasePod(uid), ...had], [uid]);
  }

  /** Every source has been read in full, and each of its pods has been set. */
  markSynced(): void {
    if (this.#synced) return;
    this.#synced = true;
    this.changed(this.actual.volumeNames(), [IN_USE]);
  }

  /** Whether `volumesInUse` is sure to be whole. It is not before the sync, nor while a mount is unidentified. */
  get knowsAllVolumes(): boolean {
    return this.#synced && this.#unidentified.every((mount) => !this.actual.mount(mount)?.unidentified);
  }

  get synced(): boolean {
    return this.#synced;
  }

  /** The node's labels have changed, so a volume that was not for this node may be now. */
  labelsChanged(): void {
    for (const uid of this.#pods.keys()) if (this.desired.pod(uid)?.problems.length) this.#populate(uid);
  }

  /** A driver has come, gone or changed: what it says of its volumes is asked again, and their back-off ends. */
  driversChanged(): void {
    for (const [uid, { pod }] of this.#pods) {
      if (pod.spec.volumes?.some((it) => it.flexVolume || it.persistentVolumeClaim || it.ephemeral))
        this.#populate(uid);
    }
    for (const volume of new Set([...this.desired.volumeNames(), ...this.actual.volumeNames()])) {
      if (volume.startsWith("kubernetes.io/csi/") || !isBuiltIn(volume)) this.reconciler.retryNow(volume);
    }
  }

  /** Calls `listener` as each operation ends. */
  onAttempt(listener: (attempt: Attempt) => void): void {
    this.#attemptListeners.push(listener);
  }

  /** Calls `listener` once as each wait begins, such as a pod's for a ReadWriteOncePod claim. */
  onWait(listener: (wait: Wait) => void): void {
    this.#waitListeners.push(listener);
  }

  /** Whether a PersistentVolume, or another that means the same storage, is wanted, attached or mounted. */
  isInUse({ metadata: { name }, spec: { csi } }: PersistentVolume): boolean {
    const twin = csi && `kubernetes.io/csi/${csi.driver}^${csi.volumeHandle}`;
    const wanted = this.desired.volumeNames().flatMap((volume) => this.desired.mountsOf(volume));
    return [...wanted, ...this.actual.mounts(), ...this.actual.devices()].some(
      (it) => it.name === name || it.volume === twin,
    );
  }

  isReady(uid: string): boolean {
    const desired = this.desired.pod(uid);
    if (!desired || desired.mounts.some((mount) => this.#adopting.has(mountKey(mount)))) return false;
    return missingVolumes(desired, this.actual).length === 0;
  }

  /** Whether the pod has no volume left, and no operation is at work on one. */
  isGone(uid: string): boolean {
    return this.actual.mountsOfPod(uid).length === 0 && !this.reconciler.isBusyFor(uid);
  }

  /** Where the pod's volumes stand as a whole. */
  stageOf(uid: string): "missing" | "ready" | "released" | "gone" {
    if (this.desired.isReleased(uid)) return this.isGone(uid) ? "gone" : "released";
    return this.isReady(uid) ? "ready" : "missing";
  }

  /** Resolves when all volumes of the pod are mounted. When `signal` aborts, it names those that are not, and why. */
  async waitForAttachAndMount(uid: string, signal: AbortSignal): Promise<void> {
    if (await this.#topics.until(uid, () => this.isReady(uid), signal)) return;
    throw this.#timedOut(
      "not mounted",
      this.report(uid).filter((volume) => volume.state !== "mounted"),
    );
  }

  /** Resolves when the pod has no volume left. When `signal` aborts, it names those that are left, and why. */
  async waitForUnmount(uid: string, signal: AbortSignal): Promise<void> {
    if (!(await this.#topics.until(uid, () => this.isGone(uid), signal)))
      throw this.#timedOut("still mounted", this.report(uid));
  }

  /** Resolves when `condition` holds, or with false when `signal` aborts. It is tested after every change. */
  until(condition: () => boolean, signal?: AbortSignal): Promise<boolean> {
    return this.#topics.until(ANY, condition, signal);
  }

  #timedOut(what: string, volumes: VolumeReport[]): Error {
    const causes = volumes.map(
      ({ name, problem, waitingFor }) => `"${name}": ${problem?.message ?? `waiting for ${waitingFor ?? "its turn"}`}`,
    );
    return new Error(`volumes ${what}: ${causes.join("; ")}`);
  }

  /** Calls `listener` whenever something about the pod's volumes may have changed. */
  watchPod(uid: string, listener: () => void): () => void {
    return this.#topics.subscribe(uid, listener);
  }

  mountedVolumes(uid: string): Map<string, ActualMount> {
    return mountedVolumes(uid, this.actual);
  }

  /** Whether `report` may show a problem. It costs far less. */
  hasTrouble(uid: string): boolean {
    const desired = this.desired.pod(uid);
    const mounts = [...(desired?.mounts ?? []), ...this.actual.mountsOfPod(uid)];
    return (
      !!desired?.problems.some(({ reason }) => reason !== PENDING) ||
      mounts.some(({ volume }) => this.reconciler.attemptsOf(volume).some(({ failure }) => failure))
    );
  }

  report(uid: string): VolumeReport[] {
    return reportPod(uid, this.world(), this.reconciler);
  }

  async stats(mount: ActualMount, signal: AbortSignal): Promise<VolumeStats | undefined> {
    return this.#parts.registry
      .byName(mount.plugin)
      ?.stats?.(mountRef(mount, this.actual, this.#parts.host.layout), signal);
  }

  /** The groups that the pod's PersistentVolumes ask for, and that it does not have anyway. */
  extraGroups(pod: Pod): number[] {
    const { supplementalGroups = [], fsGroup } = pod.spec.securityContext ?? {};
    const groups = (this.desired.pod(pod.metadata.uid)?.mounts ?? [])
      .map(({ spec }) => spec.persistent?.metadata.annotations?.[GID_ANNOTATION] ?? "")
      .filter((gid) => /^\d{1,10}$/.test(gid))
      .map(Number);
    return [...new Set(groups)].filter((gid) => gid !== fsGroup && !supplementalGroups.includes(gid));
  }

  /** Runs `start` while no file of the pod is refreshed: a refresh deletes the file that a new subPath bind shows. */
  async holdingStill<T>(uid: string, start: () => Promise<T>): Promise<T> {
    this.#still.set(uid, (this.#still.get(uid) ?? 0) + 1);
    try {
      await this.#topics.until(uid, () => !this.reconciler.isBusyFor(uid), AbortSignal.timeout(5000));
      return await start();
    } finally {
      const holders = (this.#still.get(uid) ?? 1) - 1;
      if (holders > 0) this.#still.set(uid, holders);
      else this.#still.delete(uid);
      this.reconciler.wake(this.actual.mountsOfPod(uid).map((mount) => mount.volume));
    }
  }

  /** The attachable volumes that are wanted or may be staged, as `node.status.volumesInUse` lists them. */
  volumesInUse(): string[] {
    return [...this.#inUse].sort();
  }

  watchVolumesInUse(listener: () => void): () => void {
    return this.#topics.subscribe(IN_USE, listener);
  }

  /** The API server has stored exactly this list. */
  markVolumesAsReportedInUse(volumes: string[]): void {
    const fresh = volumes.filter((volume) => !this.#reported.has(volume));
    this.#reported.clear();
    for (const volume of volumes) if (this.#inUse.has(volume)) this.#reported.add(volume);
    if (fresh.length > 0) this.changed(fresh);
  }

  /** The node's `volumesAttached`: device paths by volume. */
  setAttachedByController(attached: Map<string, string>): void {
    const differing = [...attached.keys(), ...this.#attached.keys()].filter(
      (it) => attached.get(it) !== this.#attached.get(it),
    );
    this.#attached.clear();
    for (const [volume, path] of attached) this.#attached.set(volume, path);
    for (const volume of differing) {
      const device = this.actual.device(volume);
      // If it is attached anew, it has a new device path or publish context.
      if (device?.attach === "attached" && !attached.has(volume))
        this.actual.setDevice({ ...device, attach: "uncertain" });
      this.reconciler.retryNow(volume);
    }
    this.changed(differing);
  }

  volumeIsAttached(volume: string): boolean {
    return this.actual.device(volume)?.attach === "attached";
  }

  /** Resolves when the mounts that were found at start have been compared with the pods set so far. */
  async adopted(): Promise<void> {
    await Promise.all(this.#adopting.values());
  }

  /** For a look without an agent: resolves when every object that the pods use has been read, or has failed to be. */
  async resolved(): Promise<void> {
    const waits = (uid: string): boolean =>
      !!this.desired
        .pod(uid)
        ?.problems.some(({ reason, message }) => reason === PENDING && message.includes("API server"));
    await this.until(() => ![...this.#pods.keys()].some(waits));
    await this.adopted();
  }

  /** Tells the reconciler and all who wait that the state of these volumes has changed. */
  changed(volumes: string[], pods: string[] = []): void {
    const topics = new Set([ANY, ...pods, ...(this.#unidentified.length > 0 ? [IN_USE] : [])]);
    for (const volume of new Set(volumes)) {
      const wanted = this.desired.mountsOf(volume);
      for (const { podUid } of [...wanted, ...this.actual.mountsOf(volume)]) topics.add(podUid);
      const inUse =
        wanted.some(({ description }) => description.shared?.attach) || !!this.actual.device(volume)?.attachable;
      if (inUse === this.#inUse.has(volume)) continue;
      topics.add(IN_USE);
      if (inUse) this.#inUse.add(volume);
      else for (const set of [this.#inUse, this.#reported]) set.delete(volume);
    }
    this.reconciler.wake(volumes);
    this.#topics.publish(...topics);
  }

  #populate(uid: string): void {
    const entry = this.#pods.get(uid);
    if (!entry) return;
    const { registry, node, host } = this.#parts;
    const previous = this.desired.pod(uid);
    const context = { registry, node, layout: host.layout, actual: this.actual };
    const desired = entry.dependencies.track((objects) => populate(entry.pod, previous, { ...context, objects }));
    const touched = this.desired.setPod(desired);
    for (const mount of desired.mounts) {
      const before = previous?.mounts.find((it) => mountKey(it) === mountKey(mount));
      if (before && !isDeepStrictEqual(before.description, mount.description)) this.reconciler.retryNow(mount.volume);
      if (this.actual.mount(mount)?.found && !this.#adopting.has(mountKey(mount))) this.#adopt(mount);
    }
    this.changed(touched, [uid]);
  }

  #adopt(wanted: DesiredMount): void {
    const { actual, registry, ledger } = this.#parts;
    const found = actual.mount(wanted);
    const adoption = adopt(wanted, actual, registry).then(async () => {
      // What a kubelet made gets its second record now, while the spec is at hand.
      if (found?.names.length === 0) {
        const saving = [ledger.saveMount(wanted, actual.mount(wanted))];
        if (actual.device(wanted.volume)) saving.push(ledger.saveDevice(wanted.volume, actual.device(wanted.volume)));
        await Promise.allSettled(saving);
      }
      this.#adopting.delete(mountKey(wanted));
      this.changed([wanted.volume, found?.volume ?? wanted.volume], [wanted.podUid]);
    });
    this.#adopting.set(mountKey(wanted), adoption);
  }

  #isHeld(operation: Operation): boolean {
    if ("device" in operation) return false;
    const place = "wanted" in operation ? operation.wanted : operation.mount;
    return (
      this.#paused.has(place.podUid) ||
      this.#adopting.has(mountKey(place)) ||
      (operation.op === "refresh" && this.#still.has(place.podUid))
    );
  }

  #finished(attempt: Attempt): void {
    const { operation } = attempt;
    for (const listener of this.#attemptListeners) listener(attempt);
    const place = "wanted" in operation ? operation.wanted : "mount" in operation ? operation.mount : undefined;
    this.changed([operation.volume], place ? [place.podUid] : []);
  }
}
