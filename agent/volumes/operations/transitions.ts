/** What an operation does to the actual state. The real run and the dry run share this, so they cannot drift apart. */
import type { Note } from "../../../plugins/host/notes.ts";
import type { Attachment } from "../../../plugins/plugin.ts";
import { type ActualDevice, type ActualMount, type ActualState, actualOf, pathOf } from "../actual-state.ts";
import type { DesiredMount } from "../desired-state.ts";
import type { Operation } from "../planner.ts";

/** What a successful operation found out. */
export interface Outcome {
  attachment?: Attachment;
  isMount?: boolean;
  driversMounts?: string[];
  refreshAt?: number;
  notes?: Note[];
}

function deviceFor(wanted: DesiredMount, actual: ActualState): ActualDevice {
  const { volume, plugin, name, block, description } = wanted;
  const { id = "", attach = false, path, source } = description.shared ?? {};
  const known = actual.device(volume);
  const base: Omit<ActualDevice, "handle" | "attachable"> = known ?? {
    volume,
    plugin,
    id,
    name,
    block,
    attach: "detached",
    mount: "unmounted",
  };
  return {
    ...base,
    // A device that may be mounted stays where it is.
    path: base.mount === "unmounted" ? path : base.path,
    source,
    handle: description.handle ?? {},
    attachable: attach || base.attach !== "detached",
    found: false,
  };
}

/** From the start of an operation, what it works on is uncertain. Returns how to take that back if it had no effect. */
export function begin(operation: Operation, actual: ActualState): () => void {
  const before = actual.device(operation.volume);
  const doubtDevice = (device: ActualDevice, part: "attach" | "mount"): (() => void) => {
    actual.setDevice({ ...device, [part]: "uncertain" });
    return () => actual.setDevice(before ?? device);
  };
  switch (operation.op) {
    case "attach":
      return doubtDevice(deviceFor(operation.wanted, actual), "attach");
    case "mountDevice":
      return doubtDevice(deviceFor(operation.wanted, actual), "mount");
    case "unmountDevice":
      return doubtDevice(operation.device, "mount");
    case "detach":
      return doubtDevice(operation.device, "attach");
    case "mount": {
      const old = actual.mount(operation.wanted);
      const path = pathOf(operation.wanted, old);
      actual.setMount({ ...actualOf(operation.wanted), path, state: "uncertain", isMount: old?.isMount });
      return () => (old ? actual.setMount(old) : actual.deleteMount(operation.wanted));
    }
    case "unmount":
      actual.setMount({ ...operation.mount, state: "uncertain" });
      return () => {};
    case "refresh":
    case "expand":
      // The pod keeps its volume whatever becomes of these.
      return () => {};
  }
}

export function complete(operation: Operation, actual: ActualState, outcome: Outcome): void {
  const change = (fields: Partial<ActualDevice>): void => {
    const device = actual.device(operation.volume);
    if (device) actual.setDevice({ ...device, ...fields });
  };
  switch (operation.op) {
    case "attach":
      change({ attach: "attached", attachment: outcome.attachment, disk: undefined });
      break;
    case "mountDevice":
      change({ mount: "mounted", isMount: outcome.isMount, disk: undefined });
      break;
    case "expand":
      change({ size: operation.wanted.growth?.to });
      break;
    case "unmountDevice":
      change({ mount: "unmounted", isMount: undefined });
      break;
    case "detach":
      change({ attach: "detached" });
      break;
    case "unmount":
      actual.deleteMount(operation.mount);
      change({ lastPod: operation.mount.pod });
      break;
    case "mount":
      actual.setMount(mountedFrom(operation.wanted, actual, outcome));
      break;
    case "refresh": {
      const fresh = mountedFrom(operation.wanted, actual, outcome);
      // A refresh proves nothing about a mount that was found to have vanished meanwhile.
      const { state, isMount, notes } = actual.mount(operation.wanted) ?? fresh;
      actual.setMount({ ...fresh, state, isMount, notes });
    }
  }
}

function mountedFrom(wanted: DesiredMount, actual: ActualState, outcome: Outcome): ActualMount {
  const { isMount, driversMounts, refreshAt, notes } = outcome;
  return {
    ...actualOf(wanted),
    path: pathOf(wanted, actual.mount(wanted)),
    state: "mounted",
    revision: wanted.description.revision,
    isMount,
    driversMounts,
    refreshAt,
    notes,
  };
}
