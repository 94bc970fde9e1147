import type { ActualDevice, ActualMount, ActualState } from "./actual-state.ts";
import { type DesiredMount, type DesiredState, mountKey } from "./desired-state.ts";

export type Operation =
  | { op: "attach" | "mountDevice" | "mount" | "refresh" | "expand"; volume: string; wanted: DesiredMount }
  | { op: "unmount"; volume: string; mount: ActualMount }
  | { op: "unmountDevice" | "detach"; volume: string; device: ActualDevice };

export interface Wait {
  op: "wait";
  volume: string;
  reason: string;
  /** Completes "waiting for". */
  for: string;
  /** Set if only this pod waits. */
  podUid?: string;
}

export type Step = Operation | Wait;

/** What a cluster says about the node's attachable volumes. */
export interface Handshake {
  /** The volumes that the API server lists in the node's `volumesInUse`. */
  reported: { has(volume: string): boolean };
  /** Device paths from the node's `volumesAttached`. Unset if the node attaches for itself. */
  attached?: { get(volume: string): string | undefined };
}

/** All that the planner may know. */
export interface World {
  desired: DesiredState;
  actual: ActualState;
  /** Every source has been read in full, so what no pod wants is really unwanted. */
  synced: boolean;
  /** Unset without a cluster. */
  handshake?: Handshake;
  now: number;
}

/** What can be done for a volume now, and what it waits for. This does no I/O and changes nothing. */
export function planVolume(volume: string, world: World): Step[] {
  const wanted = world.desired.mountsOf(volume);
  const mounts = world.actual.mountsOf(volume);
  const device = world.actual.device(volume);
  const unmounts = mounts
    .filter((mount) => world.desired.isReleased(mount.podUid))
    .map((mount): Step => ({ op: "unmount", volume, mount }));
  const served = wanted.filter((mount) => fits(device, mount));
  const waits = wanted
    .filter((mount) => !fits(device, mount))
    .map(
      ({ podUid }): Step => ({
        op: "wait",
        volume,
        podUid,
        reason: "VolumeInUse",
        for: "other storage under the same name to be released",
      }),
    );
  if (served.length > 0) return [...unmounts, ...acquire(served, world), ...waits];
  if (mounts.length > 0 || !device) return [...unmounts, ...waits];
  return [release(device, world)];
}

/** A volume whose spec was edited keeps its name, but the device under that name is still the old storage. */
function fits(device: ActualDevice | undefined, { description }: DesiredMount): boolean {
  return device?.source === undefined || device.source === description.shared?.source;
}

/** The next steps for a volume that pods want. A volume that they all have is not touched. */
function acquire(wanted: DesiredMount[], world: World): Step[] {
  const steps = wanted.flatMap((mount) => forPod(mount, world) ?? []);
  const growth = grow(wanted, world);
  if (growth) steps.push(growth);
  const first = steps.find((step) => "wanted" in step);
  const prerequisite = first && "wanted" in first && prepareDevice(first.wanted, world);
  return prerequisite ? [prerequisite] : steps;
}

/** The step that a shared volume needs before it can be mounted into a pod, if any. */
function prepareDevice(wanted: DesiredMount, { actual, handshake }: World): Step | undefined {
  const { volume, description } = wanted;
  const device = actual.device(volume);
  if (description.shared?.attach) {
    // The controller detaches what is not reported, so nothing may be mounted before the report is stored.
    if (handshake && !handshake.reported.has(volume)) {
      return {
        op: "wait",
        volume,
        reason: "NotReportedInUse",
        for: "the volume to be listed in the node's volumesInUse",
      };
    }
    if (handshake?.attached && handshake.attached.get(volume) === undefined) {
      return { op: "wait", volume, reason: "NotAttached", for: "the attach/detach controller to attach it" };
    }
    if (device?.attach !== "attached") return { op: "attach", volume, wanted };
  }
  // An uncertain device may be unstaged, and publishing would then give the pod an empty directory.
  if (description.shared?.path && device?.mount !== "mounted") return { op: "mountDevice", volume, wanted };
  return undefined;
}

function forPod(wanted: DesiredMount, world: World): Step | undefined {
  const { volume, podUid } = wanted;
  const mount = world.actual.mount(wanted);
  if (mount?.state === "mounted") {
    const due = mount.refreshAt !== undefined && mount.refreshAt <= world.now;
    return due || mount.revision !== wanted.description.revision ? { op: "refresh", volume, wanted } : undefined;
  }
  const holder = mount ? undefined : soleUser(wanted, world);
  if (holder && holder.podUid !== podUid) {
    const other = world.actual.mount(holder)?.pod ?? "another pod";
    return {
      op: "wait",
      volume,
      podUid,
      reason: "ReadWriteOncePod",
      for: `${other} to release this ReadWriteOncePod claim`,
    };
  }
  return { op: "mount", volume, wanted };
}

/** The mount that a ReadWriteOncePod volume belongs to: the one that exists, or else the first that was wanted. */
function soleUser(wanted: DesiredMount, { desired, actual }: World): ActualMount | DesiredMount | undefined {
  if (!wanted.spec.persistent?.spec.accessModes?.includes("ReadWriteOncePod")) return undefined;
  return actual.mountsOf(wanted.volume)[0] ?? desired.mountsOf(wanted.volume)[0];
}

/** A volume grows once for the node, through any pod that has it writable. */
function grow(wanted: DesiredMount[], { actual }: World): Step | undefined {
  const through = wanted.find(
    (mount) => mount.growth && !mount.description.readOnly && actual.mount(mount)?.state === "mounted",
  );
  if (!through?.growth || (actual.device(through.volume)?.size ?? 0) >= through.growth.to) return undefined;
  return { op: "expand", volume: through.volume, wanted: through };
}

/** The next step for a volume that no pod wants or has any more. */
function release(device: ActualDevice, { synced }: World): Step {
  const { volume } = device;
  if (device.found && !synced)
    return { op: "wait", volume, reason: "SourcesUnread", for: "every source of pods to be read" };
  // An uncertain device may be staged, and detaching a staged disk corrupts it.
  if (device.mount !== "unmounted") return { op: "unmountDevice", volume, device };
  return { op: "detach", volume, device };
}

/** The pod's mount that an operation is about, or for whose sake a device is made ready. Releasing a device has none. */
export function placeOf(operation: Operation): DesiredMount | ActualMount | undefined {
  if ("wanted" in operation) return operation.wanted;
  return "mount" in operation ? operation.mount : undefined;
}

/** What an operation occupies: one pod's mount, or with "" the whole volume. */
export function scopeOf(operation: Operation): string {
  if (operation.op === "unmount") return mountKey(operation.mount);
  return operation.op === "mount" || operation.op === "refresh" ? mountKey(operation.wanted) : "";
}

/** Whether two operations on one volume must not run at the same time. */
export const conflicts = (scope: string, other: string): boolean => scope === "" || other === "" || scope === other;
