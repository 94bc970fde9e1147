import type { V1Container } from "@kubernetes/client-node";
import { repeat, withDeadline, withinMs } from "../../../lib/async/clock.ts";
import { Limiter } from "../../../lib/async/limiter.ts";
import { stopper } from "../../../lib/async/signals.ts";
import { hasReason, messageOf, VolumeError } from "../../../lib/errors.ts";
import type { Host } from "../../../plugins/host/host.ts";
import { isWithin } from "../../../plugins/host/layout.ts";
import { MountChanges } from "../../../plugins/host/mounts/mount-changes.ts";
import type { VolumeStats } from "../../../plugins/plugin.ts";
import type { PluginRegistry } from "../../../plugins/registry.ts";
import type { ActualMount } from "../actual-state.ts";
import type { Core } from "../core.ts";
import { mountKey } from "../desired-state.ts";
import { mountRef } from "../operations/requests.ts";
import { type Running, treatDeadMount } from "./dead-mount.ts";
import { refuseFalseTarget } from "./false-target.ts";
import { MOUNTED_ELSEWHERE, mountsElsewhere } from "./mounted-elsewhere.ts";

/** Asking whether the mount table changed costs one system call. */
const TABLE_CHECK_MS = 1000;
const STATS_DEADLINE_MS = 30_000;
/** A mount that has been silent for this long is reported, while the question to it stays open. */
const SUSPECT_AFTER_MS = 1500;

export interface Measurement extends VolumeStats {
  at: number;
  /** The mount does not answer. */
  trouble?: { reason: string; message: string };
}

const leftDead = ({ path }: ActualMount): { reason: string; message: string } => ({
  reason: "MountDead",
  message: `${path} is cut off from its daemon or its server. A container runs on it, so it is left for its driver to recover`,
});

/** Notices mounts that have vanished or gone stale, and has them made again. It also measures volumes. */
export class VolumeMonitor {
  readonly #host: Host;
  readonly #registry: PluginRegistry;
  readonly #core: Core;
  readonly #running: (podUid: string) => Running;
  /** When each mount that is dead was first found so. */
  readonly #deadSince = new Map<string, number>();
  readonly #stop = stopper();
  readonly #measurements = new Map<string, Measurement>();
  readonly #measuring = new Map<string, Promise<void>>();
  /** Each question to a dead mount ties up a helper process, so those that may be dead queue apart, and few at a time. */
  readonly #limiters = { local: new Limiter(2), remote: new Limiter(3) };

  constructor(host: Host, registry: PluginRegistry, core: Core, running: (podUid: string) => Running = () => []) {
    this.#host = host;
    this.#registry = registry;
    this.#core = core;
    this.#running = running;
  }

  start(everyMs: number): void {
    const { signal } = this.#stop;
    const changes = new MountChanges();
    const warn = (error: unknown): void => {
      if (!signal.aborted) this.#host.log.warn({ error: messageOf(error) }, "the mounts could not be checked");
    };
    const checkTable = async (): Promise<void> => {
      if (!changes.happened()) return;
      await this.#findVanished();
      await this.#findFreed();
    };
    repeat(TABLE_CHECK_MS, signal, () => checkTable().catch(warn)).then(() => changes.close());
    repeat(everyMs, signal, () => this.#checkRemote().catch(warn));
  }

  stop(): void {
    this.#stop.abort();
  }

  /** Makes sure of a pod's mounts, just before a container starts on them. Throws if one does not answer, or stays dead. */
  async verify(uid: string, starting?: V1Container): Promise<void> {
    const mounts = this.#core.actual.mountsOfPod(uid);
    await Promise.all(mounts.map((mount) => this.#check(mount, starting)));
    if (starting) await Promise.all(mounts.map((mount) => refuseFalseTarget(this.#host, mount, starting)));
  }

  async #conditionOf({ isMount, path, plugin }: ActualMount): Promise<"sound" | "gone" | "stale"> {
    if (isMount && !this.#registry.byName(plugin)?.neverStale) return this.#host.conditionOf(path);
    const kind = await this.#host.kindOf(path);
    return (isMount ? kind === "mount" : kind !== "none") ? "sound" : "gone";
  }

  /** Has a mount made again if it needs that. Returns "left dead" if its driver's recovery is waited for instead. */
  async #check(mount: ActualMount, starting?: V1Container): Promise<"left dead" | undefined> {
    const { actual } = this.#core;
    const { layout } = this.#host;
    // The runtime would make a missing directory, so a driver's target is watched even if it is no mount.
    const watched = mount.isMount || isWithin(mount.path, layout.volume(mount));
    if (mount.state !== "mounted" || !watched) return undefined;
    const condition = await this.#conditionOf(mount);
    if (condition !== "stale") this.#deadSince.delete(mountKey(mount));
    // An operation may have changed the mount meanwhile.
    if (condition === "sound" || actual.mount(mount) !== mount) return undefined;
    if (condition === "stale" && this.#leavesDead(mount, starting)) return "left dead";
    this.#deadSince.delete(mountKey(mount));
    this.#host.log.warn(
      { pod: mount.pod, volume: mount.names[0], path: mount.path },
      `a mount is ${condition}, and is made again`,
    );
    actual.setMount({ ...mount, state: "uncertain" });
    this.#core.changes.announce([mount.volume]);
    return undefined;
  }

  /** Throws if the container that is starting has to wait for the mount. */
  #leavesDead(mount: ActualMount, starting: V1Container | undefined): boolean {
    const since = this.#deadSince.get(mountKey(mount)) ?? Date.now();
    this.#deadSince.set(mountKey(mount), since);
    const running = this.#running(mount.podUid);
    const treatment = treatDeadMount({ names: mount.names, running, starting, deadForMs: Date.now() - since });
    const { reason, message } = leftDead(mount);
    if (treatment === "wait") throw new VolumeError(reason, message);
    return treatment === "leave";
  }

  /** Ends the back-off of a device that a mount elsewhere held up, once that has gone. */
  async #findFreed(): Promise<void> {
    const { actual, reconciler } = this.#core;
    for (const device of actual.devices()) {
      const held = reconciler.attemptsOf(device.volume).some(({ failure }) => failure?.reason === MOUNTED_ELSEWHERE);
      if (!held || actual.mountsOf(device.volume).length > 0) continue;
      if ((await mountsElsewhere(device, actual, this.#host)).length === 0) reconciler.retryNow(device.volume);
    }
  }

  async #findVanished(): Promise<void> {
    const present = new Set((await this.#host.mountsWithin(this.#host.layout.root)).map(({ at }) => at));
    for (const mount of this.#core.actual.mounts())
      if (mount.isMount && !present.has(mount.path)) await this.#check(mount);
  }

  async #checkRemote(): Promise<void> {
    const remote = await this.#host.remoteMounts();
    const mounts = this.#core.actual.mounts();
    for (const mount of mounts) if (remote.has(mount.path)) this.#measure(mount, "remote");
    const keys = new Set(mounts.map(mountKey));
    for (const key of this.#measurements.keys()) if (!keys.has(key)) this.#measurements.delete(key);
    for (const key of this.#deadSince.keys()) if (!keys.has(key)) this.#deadSince.delete(key);
  }

  measurementOf(mount: ActualMount): Measurement | undefined {
    return this.#measurements.get(mountKey(mount));
  }

  /** Measures the volumes whose figures are older than `maxAgeMs`, and waits for that for at most `waitMs`. */
  async measure(mounts: ActualMount[], { maxAgeMs, waitMs }: { maxAgeMs: number; waitMs: number }): Promise<void> {
    const remote = await this.#host.remoteMounts();
    const due = mounts.filter(
      (mount) => mount.state === "mounted" && Date.now() - (this.measurementOf(mount)?.at ?? 0) > maxAgeMs,
    );
    const all = Promise.all(due.map((mount) => this.#measure(mount, remote.has(mount.path) ? "remote" : "local")));
    await withinMs(waitMs, all);
  }

  async #stats(mount: ActualMount, signal: AbortSignal): Promise<VolumeStats | undefined> {
    const ref = mountRef(mount, this.#core.actual, this.#host.layout);
    return this.#registry.byName(mount.plugin)?.stats?.(ref, signal);
  }

  async #takeMeasurement(mount: ActualMount, kind: "local" | "remote"): Promise<void> {
    // A question holds the mount open, which would make its unmount fail.
    if (this.#core.actual.mount(mount)?.state !== "mounted") return;
    const note = (fields: Omit<Measurement, "at">): void => {
      this.#measurements.set(mountKey(mount), { ...fields, at: Date.now() });
    };
    const trouble = {
      reason: "MountNotResponding",
      message: `${mount.path} does not answer; its server or daemon may be down`,
    };
    const suspicion = kind === "remote" ? setTimeout(() => note({ trouble }), SUSPECT_AFTER_MS) : undefined;
    try {
      const found = await this.#check(mount).finally(() => clearTimeout(suspicion));
      if (found === "left dead") return note({ trouble: leftDead(mount) });
      const stats = await withDeadline(STATS_DEADLINE_MS, this.#stop.signal, (signal) => this.#stats(mount, signal));
      note(stats ?? {});
    } catch (error) {
      note(hasReason(error, trouble.reason) ? { trouble } : {});
    }
  }

  /** Measures a mount in its turn, unless that is under way. It never rejects. */
  #measure(mount: ActualMount, kind: "local" | "remote"): Promise<void> {
    const key = mountKey(mount);
    const work = (): Promise<void> => this.#takeMeasurement(mount, kind);
    const rank = this.measurementOf(mount)?.trouble ? 1 : 0;
    const running =
      this.#measuring.get(key) ??
      this.#limiters[kind]
        .run(work, this.#stop.signal, rank)
        .catch(() => {})
        .finally(() => this.#measuring.delete(key));
    this.#measuring.set(key, running);
    return running;
  }
}
