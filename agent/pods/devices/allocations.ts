import { join } from "node:path";
import { Limiter } from "../../../lib/async/limiter.ts";
import { messageOf } from "../../../lib/errors.ts";
import type { Machine } from "../../../lib/kubernetes/machine.ts";
import { allContainers, type Pod } from "../../../lib/kubernetes/objects.ts";
import { amountOf, isSidecar, podAmount } from "../../../lib/kubernetes/resources.ts";
import { readRecord, writeRecord } from "../../../lib/records.ts";
import type { Host } from "../../../plugins/host/host.ts";
import type { DeviceGrant } from "../context.ts";
import { Absences } from "./absences.ts";
import { readKubeletAllocations, readKubeletResources } from "./checkpoint.ts";
import type { Allotment__Output } from "./generated/v1beta1/Allotment.ts";
import { DevicePlugins } from "./plugins.ts";

const CALL_MS = 30_000;

export interface Allocation {
  podUid: string;
  container: string;
  resource: string;
  ids: string[];
  /** What the plugin answered. Unset for what a kubelet allocated: the plugin is then asked again. */
  allotment?: Allotment__Output;
}

/** Plugins keep files for their containers beside their sockets, under the root, which may be moved. */
function withHostPaths(allocations: Allocation[], change: (path: string) => string): Allocation[] {
  const changed = structuredClone(allocations);
  for (const mount of changed.flatMap(({ allotment }) => allotment?.mounts ?? []))
    mount.hostPath &&= change(mount.hostPath);
  return changed;
}

/** Gives devices to containers. A container keeps its devices for as long as its pod lives, across restarts of anything. */
export class Devices {
  readonly plugins: DevicePlugins;
  readonly #host: Host;
  readonly #path: string;
  readonly #turn = new Limiter(1);
  #allocations: Allocation[];
  /** The resources that a plugin has ever served. Any other extended resource is only a number on the Node. */
  readonly #served: Set<string>;
  readonly #absences: Absences;

  /** `present` tells the pods that are on the node. */
  constructor(host: Host, machine: Machine, present: (uid: string) => boolean, onChange: () => void) {
    const directory = join(host.layout.root, "device-plugins");
    this.#host = host;
    this.#path = host.layout.own("device-allocations.json");
    const record = readRecord<{ allocations: Allocation[]; resources?: string[] }>(this.#path, ({ allocations }) =>
      Array.isArray(allocations),
    );
    const stored = record?.allocations ?? [];
    this.#served = new Set(record?.resources ?? readKubeletResources(directory));
    const own = withHostPaths(stored, (path) => host.layout.absolute(path));
    const inherited = readKubeletAllocations(directory).filter(({ podUid }) => !own.some((it) => it.podUid === podUid));
    this.#allocations = [...own, ...inherited].filter(({ podUid }) => present(podUid));
    for (const { resource } of this.#allocations) this.#served.add(resource);
    this.#absences = new Absences((resource) => {
      this.plugins.byResource.get(resource)?.devices.clear();
      machine.capacity[resource] = "0";
      machine.allocatable[resource] = "0";
      onChange();
    });
    for (const resource of this.#served) this.#absences.noteAbsent(resource);
    this.plugins = new DevicePlugins(directory, () => {
      for (const [resource, { devices, connection, listed }] of this.plugins.byResource) {
        if (connection && listed) this.#absences.notePresent(resource);
        else this.#absences.noteAbsent(resource);
        machine.capacity[resource] = String(devices.size);
        machine.allocatable[resource] = String([...devices.values()].filter(Boolean).length);
        if (this.#served.has(resource)) continue;
        this.#served.add(resource);
        // If this is not stored, the first allocation stores it.
        this.#turn.run(() => this.#save()).catch(() => {});
      }
      onChange();
    });
  }

  #save(): Promise<void> {
    const allocations = withHostPaths(this.#allocations, (path) => this.#host.layout.portable(path));
    return writeRecord(this.#host, this.#path, { allocations, resources: [...this.#served] }, { durable: true });
  }

  /** The free devices, with first those that the pod's finished init containers had. */
  #choose(pod: Pod, resource: string, count: number): string[] {
    const finished = new Set(pod.spec.initContainers?.flatMap((it) => (isSidecar(it) ? [] : it.name)));
    const held = this.#allocations.filter((it) => it.resource === resource);
    const reusable = held.filter(({ podUid, container }) => podUid === pod.metadata.uid && finished.has(container));
    const taken = new Set(held.flatMap((it) => (reusable.includes(it) ? [] : it.ids)));
    const healthy = [...(this.plugins.byResource.get(resource)?.devices ?? [])].flatMap(([id, well]) =>
      well ? id : [],
    );
    const free = [...new Set([...reusable.flatMap(({ ids }) => ids), ...healthy])].filter(
      (id) => healthy.includes(id) && !taken.has(id),
    );
    if (free.length < count)
      throw new Error(`${count} of ${resource} are asked for, and ${free.length} are healthy and free`);
    return free.slice(0, count);
  }

  async #allot(
    pod: Pod,
    container: string,
    resource: string,
    count: number,
    signal: AbortSignal,
  ): Promise<Allotment__Output | undefined> {
    const podUid = pod.metadata.uid;
    const old = this.#allocations.find(
      (it) => it.podUid === podUid && it.container === container && it.resource === resource,
    );
    const plugin = this.plugins.byResource.get(resource);
    const connection = plugin?.connection;
    // A container that has its devices restarts while the plugin is away, unless that must prepare them each time.
    if (!connection && old?.allotment && plugin?.preStartRequired === false) return old.allotment;
    if (!connection) throw new Error(`no device plugin for ${resource} is registered`);
    const ids = old?.ids ?? this.#choose(pod, resource, count);
    try {
      const allotment =
        old?.allotment ??
        (await connection.call("Allocate", { containerRequests: [{ ids }] }, signal, CALL_MS)).containerResponses[0];
      if (!old?.allotment) {
        this.#allocations = [
          ...this.#allocations.filter((it) => it !== old),
          { podUid, container, resource, ids, allotment },
        ];
        await this.#save();
      }
      const options = await connection.call("GetDevicePluginOptions", {}, signal, CALL_MS);
      plugin.preStartRequired = options.preStartRequired;
      if (options.preStartRequired) await connection.call("PreStartContainer", { ids }, signal, CALL_MS);
      return allotment;
    } catch (error) {
      throw new Error(`the device plugin for ${resource} failed: ${messageOf(error)}`);
    }
  }

  /** A resource that the pod asks for, whose plugin has yet to come back. */
  awaitedBy(pod: Pod): string | undefined {
    return this.#absences.awaited.find((resource) => podAmount(pod, "requests", resource) > 0);
  }

  async grant(pod: Pod, name: string, signal: AbortSignal): Promise<DeviceGrant> {
    const container = allContainers(pod).find((it) => it.name === name) ?? { name };
    const allotments: Allotment__Output[] = [];
    for (const resource of Object.keys(container.resources?.limits ?? {})) {
      const count = amountOf(container, "limits", resource);
      const served = this.plugins.byResource.has(resource) || this.#served.has(resource);
      const allotment =
        served && count > 0 && (await this.#turn.run(() => this.#allot(pod, name, resource, count, signal), signal));
      if (allotment) allotments.push(allotment);
    }
    return {
      environment: new Map(allotments.flatMap(({ envs }) => Object.entries(envs))),
      annotations: Object.assign({}, ...allotments.map(({ annotations }) => annotations)),
      mounts: allotments.flatMap(({ mounts }) => mounts),
      devices: allotments.flatMap(({ devices }) => devices),
      cdiDevices: allotments.flatMap(({ cdiDevices }) => cdiDevices),
    };
  }

  /** For a pod whose containers have ended. */
  release(uid: string): void {
    if (!this.#allocations.some(({ podUid }) => podUid === uid)) return;
    this.#allocations = this.#allocations.filter(({ podUid }) => podUid !== uid);
    // If this is not stored, the next start drops it with the pod.
    this.#turn.run(() => this.#save()).catch(() => {});
  }
}
