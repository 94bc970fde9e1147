import type * as k8s from "@kubernetes/client-node";
import type { Named, Pod } from "../../../lib/kubernetes/objects.ts";
import { derivedUid } from "../manifests/pod-uid.ts";

const CLUSTER_SCOPED = ["PersistentVolume", "StorageClass", "CSIDriver", "RuntimeClass"];
/** This annotation repeats the whole object, a Secret's values included. */
const LAST_APPLIED = "kubectl.kubernetes.io/last-applied-configuration";

type Metadata = Named<unknown>["metadata"];

/** What is unset stays out, so that an object equals its stored copy. */
export function keptMetadata(
  kind: string,
  { name = "", namespace, uid, labels, annotations }: k8s.V1ObjectMeta = {},
): Metadata {
  const kept: Metadata = { name };
  if (!CLUSTER_SCOPED.includes(kind)) kept.namespace = namespace || "default";
  if (uid) kept.uid = uid;
  if (labels) kept.labels = labels;
  if (annotations)
    kept.annotations = Object.fromEntries(Object.entries(annotations).filter(([key]) => key !== LAST_APPLIED));
  return kept;
}

export function makePod(given: Metadata, spec: k8s.V1PodSpec): Pod {
  const { name, namespace = "default", labels, annotations, ownerReferences } = given;
  const metadata: Pod["metadata"] = { name, namespace, uid: given.uid ?? derivedUid(namespace, name, spec) };
  if (labels) metadata.labels = labels;
  if (annotations) metadata.annotations = annotations;
  if (ownerReferences) metadata.ownerReferences = ownerReferences;
  return { apiVersion: "v1", kind: "Pod", metadata, spec };
}
