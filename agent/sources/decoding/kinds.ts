import { didYouMean } from "../../../lib/text/suggest.ts";

/** The kinds that are read, with their API version. */
export const API_VERSIONS: Record<string, string> = {
  Pod: "v1",
  ReplicationController: "v1",
  ConfigMap: "v1",
  Secret: "v1",
  PersistentVolume: "v1",
  PersistentVolumeClaim: "v1",
  Deployment: "apps/v1",
  StatefulSet: "apps/v1",
  ReplicaSet: "apps/v1",
  DaemonSet: "apps/v1",
  Job: "batch/v1",
  StorageClass: "storage.k8s.io/v1",
  CSIDriver: "storage.k8s.io/v1",
  RuntimeClass: "node.k8s.io/v1",
};

/** The other kinds of those API groups. Anything else there is a slip, and passing over it would delete its pod. */
const OTHER_KINDS = `Binding ComponentStatus Endpoints Event LimitRange Namespace Node PodTemplate ResourceQuota Service
  ServiceAccount Config Status ControllerRevision CronJob CSINode CSIStorageCapacity VolumeAttachment
  VolumeAttributesClass`.split(/\s+/);

const groupOf = (apiVersion: string): string => apiVersion.slice(0, Math.max(apiVersion.indexOf("/"), 0));
const GROUPS = new Set(Object.values(API_VERSIONS).map(groupOf));

export type Verdict = "read" | "pass over" | { field: string; message: string; reason: string };

export function judgeKind(apiVersion: string, kind: string): Verdict {
  const expected = Object.hasOwn(API_VERSIONS, kind) ? API_VERSIONS[kind] : undefined;
  if (expected === apiVersion) return "read";
  const group = groupOf(apiVersion);
  if (expected) {
    // The group of a custom resource has a dot, and is not nearly one of Kubernetes's own.
    const custom =
      group.includes(".") &&
      !/(^|\.)(k8s|kubernetes)\.|^(apps|batch|core)\./.test(group) &&
      !didYouMean(apiVersion, [expected]);
    const message = `"${apiVersion}" is not a version of ${kind} that Kubernetes serves. Use "${expected}"`;
    return custom ? "pass over" : { field: "apiVersion", message, reason: "UnsupportedApiVersion" };
  }
  if (!GROUPS.has(group) || OTHER_KINDS.includes(kind)) return "pass over";
  const hint = didYouMean(kind, [...Object.keys(API_VERSIONS), ...OTHER_KINDS]);
  return { field: "kind", message: `"${kind}" is not a kind of ${apiVersion}.${hint}`, reason: "UnknownKind" };
}
