import { messageOf, reasonOf } from "../../plugins/errors.ts";
import type { Host } from "../../plugins/host/host.ts";
import { MountChanges } from "../../plugins/host/tasks/locate.ts";
import type { VolumeStats } from "../../plugins/plugin.ts";
import type { PluginRegistry } from "../../plugins/registry.ts";
import { repeat, withDeadline, withinMs } from "../clock.ts";
import { Limiter } from "../limiter.ts";
import { stopper } from "../signals.ts";
import type { ActualMount } from "./actual-state.ts";
import { mountKey } from "./desired-state.ts";
import type { VolumeManager } from "./manager.ts";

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

/** Notices mounts that have vanished or gone stale, and has them made again. It also measures volumes. */
export class VolumeMonitor {
  readonly #host: Host;
  readonly #registry: PluginRegistry;
  readonly #volumes: VolumeManager;
  readonly #stop = stopper();
  readonly #measurements = new Map<string, Measurement>();
  readonly #measuring = new Map<string, Promise<void>>();
  /** Each question to a dead mount ties up a helper process, so those that may be dead queue apart, and few at a time. */
  readonly #limiters = { local: new Limiter(2), remote: new Limiter(3) };

  constructor(host: Host, registry: PluginRegistry, volumes: VolumeManager) {
    this.#host = host;
    this.#registry = registry;
    this.#volumes = volumes;
  }

  start(everyMs: number): void {
    const { signal } = this.#stop;
    const changes = new MountChanges();
    const warn = (error: unknown): void => {
      if (!signal.aborted) this.#host.log.warn({ error: messageOf(error) }, "the mounts could not be checked");
    };
    const checkTable = async (): Promise<unknown> => changes.happened() && this.#findVanished();
    void repeat(TABLE_CHECK_MS, signal, () => checkTable().catch(warn)).then(() => changes.close());
    void repeat(everyMs, signal, () => this.#checkRemote().catch(warn));
  }

  stop(): void {
    this.#stop.abort();
  }

  /** Makes sure of a pod's mounts, just before a container starts on them. Throws if one does not answer. */
  async verify(uid: string): Promise<void> {
    await Promise.all(this.#volumes.actual.mountsOfPod(uid).map((mount) => this.#check(mount)));
  }

  async #conditionOf({ isMount, path, plugin }: ActualMount): Promise<"sound" | "gone" | "stale"> {
    if (isMount && !this.#registry.byName(plugin)?.neverStale) return this.#host.conditionOf(path);
    const kind = await this.#host.kindOf(path);
    return (isMount ? kind === "mount" : kind !== "none") ? "sound" : "gone";
  }

  async #check(mount: ActualMount): Promise<void> {
    const { actual } = this.#volumes;
    if (mount.state !== "mounted" || (!mount.isMount && mount.path !== this.#host.layout.volume(mount))) return;
    const condition = await this.#conditionOf(mount);
    // An operation may have changed the mount meanwhile.
    if (condition === "sound" || actual.mount(mount) !== mount) return;
    this.#host.log.warn(
      { pod: mount.pod, volume: mount.names[0], path: mount.path },
      `a mount is ${condition}, and is made again`,
    );
    actual.setMount({ ...mount, state: "uncertain" });
    this.#volumes.changed([mount.volume]);
  }

  async #findVanished(): Promise<void> {
    const present = new Set((await this.#host.mountsWithin(this.#host.layout.root)).map(({ at }) => at));
    for (const mount of this.#volumes.actual.mounts())
      if (mount.isMount && !present.has(mount.path)) await this.#check(mount);
  }

  async #checkRemote(): Promise<void> {
    const remote = await this.#host.remoteMounts();
    const mounts = this.#volumes.actual.mounts();
    for (const mount of mounts) if (remote.has(mount.path)) void this.#measure(mount, "remote");
    const keys = new Set(mounts.map(mountKey));
    for (const key of this.#measurements.keys()) if (!keys.has(key)) this.#measurements.delete(key);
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

  #measure(mount: ActualMount, kind: "local" | "remote"): Promise<void> {
    const key = mountKey(mount);
    const note = (fields: Omit<Measurement, "at">): void =>
      void this.#measurements.set(key, { ...fields, at: Date.now() });
    const work = async (): Promise<void> => {
      // A question holds the mount open, which would make its unmount fail.
      if (this.#volumes.actual.mount(mount)?.state !== "mounted") return;
      const trouble = {
        reason: "MountNotResponding",
        message: `${mount.path} does not answer; its server or daemon may be down`,
      };
      const suspicion = kind === "remote" ? setTimeout(() => note({ trouble }), SUSPECT_AFTER_MS) : undefined;
      try {
        await this.#check(mount).finally(() => clearTimeout(suspicion));
        note(
          (await withDeadline(STATS_DEADLINE_MS, this.#stop.signal, (signal) => this.#volumes.stats(mount, signal))) ??
            {},
        );
      } catch (error) {
        note(reasonOf(error, "") === trouble.reason ? { trouble } : {});
      }
    };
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
