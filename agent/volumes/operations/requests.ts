/** Turns the manager's state into what plugins are handed. */

import { fullName } from "../../../lib/kubernetes/objects.ts";
import type { Layout } from "../../../plugins/host/layout.ts";
import type { MountRef, MountRequest } from "../../../plugins/plugin.ts";
import { type ActualMount, type ActualState, pathOf } from "../actual-state.ts";
import type { DesiredMount } from "../desired-state.ts";

export function mountRequest(wanted: DesiredMount, actual: ActualState): MountRequest<unknown> {
  const { podUid, plugin, name, block, directory, pod, description, volume } = wanted;
  const path = pathOf(wanted, actual.mount(wanted));
  const { fsGroup: group, fsGroupChangePolicy } = pod.spec.securityContext ?? {};
  const policy = fsGroupChangePolicy === "OnRootMismatch" ? fsGroupChangePolicy : "Always";
  // A pod that this one replaces is on its way out, and does not count.
  const others = actual.mountsOf(volume).filter((mount) => mount.pod !== fullName(pod) && mount.state === "mounted");
  return {
    podUid,
    plugin,
    name,
    block,
    directory,
    path,
    pod,
    config: description.config,
    handle: description.handle ?? {},
    device: actual.device(volume),
    ownership: group === undefined ? undefined : { group, policy },
    refresh: actual.mount(wanted)?.state === "mounted",
    otherPods: others.length,
  };
}

export function mountRef(mount: ActualMount, actual: ActualState, layout: Layout): MountRef {
  const { podUid, plugin, name, block, path, handle } = mount;
  return {
    podUid,
    plugin,
    name,
    block,
    path,
    handle,
    directory: layout.volume(mount),
    device: actual.device(mount.volume),
  };
}
