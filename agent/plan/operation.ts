import { fullName } from "../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../lib/kubernetes/quantity.ts";
import type { Operation } from "../volumes/planner.ts";

/** One step, as plans print it and as a run reports it. The fields are part of `plan -o json`. */
export interface PlannedOperation {
  op: Operation["op"] | "provision" | "bind" | "startPod" | "stopPod" | "removePodDir";
  plugin?: string;
  /** With `pod`, the name in the pod's spec. Otherwise the PersistentVolume's. */
  volume?: string;
  /** `namespace/name`, or the UID of a pod whose name is not known. */
  pod?: string;
  podUid?: string;
  /** `namespace/name`. */
  claim?: string;
  path?: string;
  /** What it works on, in a few words. */
  detail?: string;
  /** Why it is done. */
  reason?: string;
  deletesData?: boolean;
  /** For `startPod`: what is killed, created and started. */
  actions?: string[];
}

/** A volume operation. One on a pod's mount stands once for each name that the pod has for it. */
export function describeOperation(operation: Operation): PlannedOperation[] {
  const { op } = operation;
  if ("device" in operation) {
    const { plugin, name, path } = operation.device;
    return [{ op, plugin, volume: name, path: op === "unmountDevice" ? path : undefined }];
  }
  if ("mount" in operation) {
    const { plugin, names, name, pod, podUid, path, summary } = operation.mount;
    // A directory that has no record is marked by its plugin's name.
    const deletesData = operation.mount.deletesData ?? plugin === "kubernetes.io/empty-dir";
    return (names.length > 0 ? names : [name]).map((volume) => ({
      op,
      plugin,
      volume,
      pod: pod ?? podUid,
      podUid,
      path,
      detail: summary ?? path,
      deletesData: deletesData || undefined,
    }));
  }
  const { plugin, name, names, pod, podUid, path, description, growth } = operation.wanted;
  if (op === "mount" || op === "refresh") {
    return names.map((volume) => ({
      op,
      plugin,
      volume,
      pod: fullName(pod),
      podUid,
      path,
      detail: description.summary,
    }));
  }
  const detail =
    op === "expand" && growth
      ? `${bytesAsQuantity(growth.from)} to ${bytesAsQuantity(growth.to)}`
      : description.summary;
  return [{ op, plugin, volume: name, path: op === "mountDevice" ? description.shared?.path : undefined, detail }];
}

/** Marks a volume that only a plan has made, and that cannot be looked at. */
export const PLANNED = "volumelet/planned";
