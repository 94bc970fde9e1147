import { hasReason, isRefusal, refusal, VolumeError } from "../../../lib/errors.ts";
import { isBuiltIn } from "../../../plugins/flexvolume/built-in-names.ts";
import type { Host } from "../../../plugins/host/host.ts";
import type { DeviceRequest, MountRequest, VolumePlugin } from "../../../plugins/plugin.ts";
import type { PluginRegistry } from "../../../plugins/registry.ts";
import type { ActualDevice, ActualMount, ActualState } from "../actual-state.ts";
import type { DesiredMount } from "../desired-state.ts";
import { expectIdleDisk, rememberDisk } from "../health/busy-disk.ts";
import { mountedElsewhere, mountsElsewhere, placesOf, rememberMountsElsewhere } from "../health/mounted-elsewhere.ts";
import { driverGaveUp, innerMounts, releaseStrays } from "../health/stray-mounts.ts";
import type { Handshake, Operation } from "../planner.ts";
import type { Ledger } from "../recovery/ledger.ts";
import { mountRef, mountRequest } from "./requests.ts";
import { begin, complete, type Outcome } from "./transitions.ts";

export interface ExecutorParts {
  actual: ActualState;
  registry: PluginRegistry;
  ledger: Ledger;
  host: Pick<
    Host,
    | "layout"
    | "log"
    | "isMountPoint"
    | "abandon"
    | "takeNotes"
    | "conditionOf"
    | "mountsWithin"
    | "setPropagation"
    | "unmountAll"
    | "discard"
    | "unmount"
  >;
  handshake?: Handshake;
  /** Whether a pod has let go of its volumes. */
  isReleased?(podUid: string): boolean;
  /** In a cluster, tells the claim that its volume is about to grow. It throws if that must wait. */
  beforeExpand?(wanted: DesiredMount, signal: AbortSignal): Promise<void>;
}

export function leftAlone(mount: ActualMount): VolumeError {
  const advice = `If nothing needs it, run "umount ${mount.path}" and the rest is cleaned up`;
  return new VolumeError("UnidentifiedVolume", `${mount.path} is left mounted: ${mount.unidentified}. ${advice}`);
}

const stillDead = (path: string): VolumeError =>
  new VolumeError("MountDead", `${path} was mounted again, and is still cut off from its daemon or its server`);

/** Carries operations out through the plugins, and keeps the actual state and its record true throughout. */
export class Executor {
  readonly #parts: ExecutorParts;

  constructor(parts: ExecutorParts) {
    this.#parts = parts;
  }

  /** Changes the actual state before its first `await`, so that the planner never sees an operation as not begun. */
  async execute(operation: Operation, signal: AbortSignal): Promise<void> {
    const { actual } = this.#parts;
    const undo = begin(operation, actual);
    let started = false;
    try {
      if (operation.op === "attach") this.#noteAttempt(operation.wanted);
      // Setting up needs its record first. Teardown must work on a full disk.
      if ("wanted" in operation) await this.#record(operation);
      else await this.#tryToRecord(operation);
      started = true;
      const outcome = await this.#perform(operation, signal);
      complete(operation, actual, outcome);
    } catch (error) {
      if (!started || (isRefusal(error) && "wanted" in operation)) undo();
      throw error;
    } finally {
      await this.#tryToRecord(operation);
    }
  }

  #noteAttempt({ volume, plugin, description }: DesiredMount): void {
    const { actual, registry } = this.#parts;
    const device = actual.device(volume);
    if (!device || Object.keys(device.attachment ?? {}).length > 0) return;
    const attachment = registry.byName(plugin)?.attachmentInDoubt?.(description.config);
    if (attachment) actual.setDevice({ ...device, attachment });
  }

  #record(operation: Operation): Promise<void> | undefined {
    const { actual, ledger } = this.#parts;
    switch (operation.op) {
      case "refresh":
      case "expand":
        return undefined;
      case "mount":
        return ledger.saveMount(operation.wanted, actual.mount(operation.wanted));
      case "unmount":
        return ledger.saveMount(operation.mount, actual.mount(operation.mount));
      default:
        return ledger.saveDevice(operation.volume, actual.device(operation.volume));
    }
  }

  /** A record that is left behind by a failure here makes the next start repeat a step, which is harmless. */
  async #tryToRecord(operation: Operation): Promise<void> {
    try {
      await this.#record(operation);
    } catch (error) {
      this.#parts.host.log.debug({ volume: operation.volume, error: String(error) }, "a record could not be updated");
    }
  }

  #plugin(name: string): VolumePlugin {
    const plugin = this.#parts.registry.byName(name);
    if (!plugin) throw refusal("UnsupportedVolumeType", `volumelet has no plugin ${name}`);
    return plugin;
  }

  #deviceRequest(wanted: DesiredMount): DeviceRequest<unknown> {
    const device = this.#parts.actual.device(wanted.volume);
    if (!device) throw new Error(`${wanted.volume} has no device`);
    return { ...device, config: wanted.description.config, group: wanted.pod.spec.securityContext?.fsGroup };
  }

  async #perform(operation: Operation, signal: AbortSignal): Promise<Outcome> {
    const { actual, handshake } = this.#parts;
    if (operation.op === "unmount") {
      await this.#unmount(operation.mount, signal);
      return {};
    }
    if ("device" in operation) {
      const plugin = this.#plugin(operation.device.plugin);
      const others = await mountsElsewhere(operation.device, actual, this.#parts.host);
      if (others.length > 0) throw mountedElsewhere(operation.device, others);
      if (operation.op === "unmountDevice") await this.#unmountDevice(plugin, operation.device, signal);
      // A controller detaches by itself, once the volume has left `volumesInUse`.
      else if (!handshake?.attached) await plugin.detach?.(operation.device, signal);
      return {};
    }

    const { wanted } = operation;
    const plugin = this.#plugin(wanted.plugin);
    switch (operation.op) {
      case "attach": {
        const request = this.#deviceRequest(wanted);
        if (!handshake?.attached) return { attachment: await plugin.attach?.(request, signal) };
        return { attachment: await plugin.attached?.(request, handshake.attached.get(wanted.volume) ?? "", signal) };
      }
      case "mountDevice":
        return this.#mountDevice(plugin, wanted, signal);
      case "expand":
        await this.#parts.beforeExpand?.(wanted, signal);
        if (wanted.growth) await plugin.expand?.(mountRequest(wanted, actual), wanted.growth, signal);
        return {};
      default:
        return this.#mount(plugin, wanted, signal);
    }
  }

  async #mountDevice(plugin: VolumePlugin, wanted: DesiredMount, signal: AbortSignal): Promise<Outcome> {
    const { actual, host } = this.#parts;
    const request = this.#deviceRequest(wanted);
    const { path = "" } = request;
    const wasMount = actual.device(wanted.volume)?.isMount;
    const isDead = async (): Promise<boolean> => !!wasMount && (await host.conditionOf(path)) === "stale";
    const ask = async (): Promise<void> =>
      plugin.mountDevice?.(request, signal).catch((error) => {
        const device = actual.device(wanted.volume);
        if (device && hasReason(error, "NotAttached")) actual.setDevice({ ...device, attach: "uncertain" });
        throw error;
      });

    // The driver has the first go at a dead mount, since its own recovery may reach the pods that run on it.
    try {
      await ask();
    } catch (error) {
      const answered = !signal.aborted && !isRefusal(error);
      if (answered && (await isDead())) await host.unmountAll(path);
      throw error;
    }
    // Many take it for one that is there. The pods' own mounts stay as they are when it goes.
    if (await isDead()) {
      await host.unmountAll(path);
      await ask();
    }
    const isMount = await this.#confirm(path, wasMount);
    if (await isDead()) throw stillDead(path);
    return { isMount };
  }

  async #unmountDevice(plugin: VolumePlugin, device: ActualDevice, signal: AbortSignal): Promise<void> {
    const { actual, host } = this.#parts;
    await rememberDisk(device, actual, host);
    await plugin.unmountDevice?.(device, signal);
    await expectIdleDisk(actual.device(device.volume) ?? device, plugin);
  }

  /** Publishing from a staged mount that has gone would give the pod an empty directory. */
  async #expectStaged(volume: string, { refresh }: MountRequest<unknown>): Promise<void> {
    const { actual, host } = this.#parts;
    const device = actual.device(volume);
    if (!device?.isMount) return;
    const condition = await host.conditionOf(device.path ?? "");
    // A pod that has its volume already is no reason to take a dead mount from its driver.
    if (condition === "sound" || (condition === "stale" && refresh)) return;
    actual.setDevice({ ...(actual.device(volume) ?? device), mount: "uncertain" });
    throw refusal("MountVanished", `${device.path} has gone or is stale; it is being mounted again`);
  }

  async #mount(plugin: VolumePlugin, wanted: DesiredMount, signal: AbortSignal): Promise<Outcome> {
    const { actual, host } = this.#parts;
    const request = mountRequest(wanted, actual);
    const { path, refresh } = request;
    await this.#expectStaged(wanted.volume, request);
    const wasMount = actual.mount(wanted)?.isMount;
    const isDead = async (): Promise<boolean> => !!wasMount && !refresh && (await host.conditionOf(path)) === "stale";
    // The monitor has found that no container waits for its recovery. With it out of the way, the driver mounts afresh.
    if (await isDead()) await host.unmountAll(path);
    const mounted = await plugin.mount(request, signal);
    const isMount = !wanted.description.hostOwned && (await this.#confirm(path, wasMount));
    if (await isDead()) throw stillDead(path);
    const hasDriver = !!wanted.description.handle?.driver || !isBuiltIn(wanted.plugin);
    const driversMounts = hasDriver ? await innerMounts(host, path) : undefined;
    return { isMount, driversMounts, refreshAt: mounted?.refreshAt, notes: host.takeNotes(path) };
  }

  /** Whether a plugin's success left a mount. Where there was one before, a bare directory will not do. */
  async #confirm(path: string, wasMount: boolean | undefined): Promise<boolean> {
    const isMount = await this.#parts.host.isMountPoint(path);
    if (wasMount && !isMount)
      throw new VolumeError("MountVanished", `the mount at ${path} has gone, and the driver did not make it again`);
    return isMount;
  }

  async #unmount(mount: ActualMount, signal: AbortSignal): Promise<void> {
    const { actual, host } = this.#parts;
    const ref = mountRef(mount, actual, host.layout);
    await rememberMountsElsewhere(mount, actual, host);
    await rememberDisk(mount, actual, host);
    host.abandon(mount.path);
    // These binds hold the volume's filesystem busy, and a tree is never deleted while they show its files.
    await host.discard(host.layout.subPaths(mount.podUid, mount.name));
    if (mount.unidentified) {
      if ((await host.mountsWithin(ref.directory)).length > 0) throw leftAlone(mount);
      return host.unmount(ref.directory);
    }
    try {
      await this.#plugin(mount.plugin).unmount(ref, signal);
    } catch (error) {
      if (driverGaveUp(error)) await releaseStrays(host, mount, this.#unwantedPlaces(mount.volume));
      throw error;
    }
  }

  /** A volume's staging path, and its places in the pods that have let go of it. */
  #unwantedPlaces(volume: string): string[] {
    const { actual, host, isReleased } = this.#parts;
    const device = actual.device(volume);
    const mounts = actual.mountsOf(volume).filter(({ podUid }) => isReleased?.(podUid));
    return placesOf(device ? [device] : [], mounts, host.layout);
  }
}
