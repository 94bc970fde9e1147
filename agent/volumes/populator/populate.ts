import { isDeepStrictEqual } from "node:util";
import type { V1Volume } from "@kubernetes/client-node";
import { messageOf, reasonOf, VolumeError } from "../../../lib/errors.ts";
import { fullName, type NodeFacts, type Objects, type Pod } from "../../../lib/kubernetes/objects.ts";
import { units } from "../../../lib/kubernetes/quantity.ts";
import type { Layout } from "../../../plugins/host/layout.ts";
import type { PluginRegistry } from "../../../plugins/registry.ts";
import type { ActualState } from "../actual-state.ts";
import { type DesiredMount, type DesiredPod, mountKey, volumeName } from "../desired-state.ts";
import { resolveVolume, usedVolumes } from "./resolve.ts";

export interface PopulatorContext {
  objects: Objects;
  registry: PluginRegistry;
  layout: Layout;
  node: NodeFacts;
  actual: ActualState;
}

/**
 * Turns a pod into the mounts that it should have. This does no I/O.
 *
 * A volume that can no longer be resolved keeps its last description, if the pod has it already: an object that
 * is deleted or unreadable never takes a volume from a pod.
 */
export function populate(pod: Pod, previous: DesiredPod | undefined, context: PopulatorContext): DesiredPod {
  const volumes = usedVolumes(pod);
  const mounts = new Map<string, DesiredMount>();
  const problems: DesiredPod["problems"] = [];
  const add = (mount: DesiredMount, name: string): void => {
    const twin = mounts.get(mountKey(mount));
    if (twin && !isDeepStrictEqual(twin.spec, mount.spec)) {
      const message = `it would share a directory with volume "${twin.names[0]}"; rename the one that is called "${mount.name}"`;
      throw new VolumeError("VolumeNameClash", message);
    }
    mounts.set(mountKey(mount), { ...mount, names: [...(twin?.names ?? []), name] });
  };

  for (const volume of volumes) {
    try {
      add(describe(pod, volume, context), volume.name);
    } catch (error) {
      problems.push({
        reason: reasonOf(error, "InvalidVolume"),
        message: messageOf(error),
        pod: fullName(pod),
        volume: volume.name,
      });
      const last = previous?.mounts.find((mount) => mount.names.includes(volume.name));
      if (last && context.actual.mount(last)) mounts.set(mountKey(last), { ...last, pod });
    }
  }
  return { pod, used: volumes.map(({ name }) => name), mounts: [...mounts.values()], problems };
}

function describe(
  pod: Pod,
  volume: V1Volume,
  { objects, registry, layout, node, actual }: PopulatorContext,
): DesiredMount {
  const { spec, claim } = resolveVolume(pod, volume, objects, node);
  const plugin = registry.forSpec(spec);
  const description = plugin.describe(spec, pod, objects);
  // A generic ephemeral volume goes with its pod.
  if (volume.ephemeral && spec.persistent?.spec.persistentVolumeReclaimPolicy === "Delete")
    description.deletesData = true;
  const place = { podUid: pod.metadata.uid, plugin: plugin.name, name: spec.name, block: spec.block };
  const directory = layout.volume(place);
  const from = units(claim?.status?.capacity?.storage ?? "0");
  const to = units(spec.persistent?.spec.capacity?.storage ?? "0");
  const mount: DesiredMount = {
    ...place,
    volume: volumeName(place, description.shared?.id),
    pod,
    names: [],
    spec,
    claim,
    description,
    directory,
    path: description.path ?? directory,
    growth: plugin.expand && from > 0 && to > from ? { from, to } : undefined,
  };

  refuseSwap(mount, volume.name, actual);
  return mount;
}

/** What a pod has under a name is never swapped for other storage behind its back. */
function refuseSwap(mount: DesiredMount, name: string, actual: ActualState): void {
  const { spec, description } = mount;
  const has = actual.mountsOfPod(mount.podUid).find((it) => it.names.includes(name)) ?? actual.mount(mount);
  const edited = has?.state === "mounted" && spec.persistent && has.summary && has.summary !== description.summary;
  const identified = has && (has.names.length > 0 || Object.keys(has.handle).length > 0);
  if (identified && (edited || has.volume !== mount.volume || mountKey(has) !== mountKey(mount))) {
    const message = `it now means ${description.summary}, but the pod keeps ${has.summary ?? has.volume} until it is replaced`;
    throw new VolumeError("VolumeChanged", message);
  }
}
