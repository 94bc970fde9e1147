/**
 * A static pod's `kubernetes.io/config.hash`, by which kubeadm sees that a new manifest is in force.
 *
 * The first version of a pod that the node saw has its UID for a hash, as under the kubelet. An update in place keeps
 * the UID, so any other version has a hash of its own. Nothing here may change what an existing manifest gives.
 */
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import { digest } from "../../../lib/text/digest.ts";
import { isRecord } from "../../../lib/yaml/yaml.ts";
import { immutablePart } from "../../sources/manifests/pod-uid.ts";

export const CONFIG_HASH = "kubernetes.io/config.hash";

function withSortedKeys(_key: string, value: unknown): unknown {
  if (!isRecord(value)) return value;
  return Object.keys(value)
    .sort()
    .map((key) => [key, value[key]]);
}

/** Differs for two pods from manifests unless they differ only in how they are written. */
export function versionOf({ metadata, spec }: Pod): string {
  const containers = [...(spec.initContainers ?? []), ...spec.containers];
  const parts = [
    immutablePart(spec),
    metadata.labels ?? {},
    metadata.annotations ?? {},
    containers.map(({ image, imagePullPolicy }) => [image, imagePullPolicy]),
    spec.tolerations ?? [],
    spec.schedulingGates ?? [],
    spec.ephemeralContainers ?? [],
    spec.activeDeadlineSeconds,
    spec.terminationGracePeriodSeconds,
  ];
  return digest(JSON.stringify(parts, withSortedKeys));
}

export const configHash = (uid: string, version: string, firstVersion: string): string =>
  version === firstVersion ? uid : digest(`${uid} ${version}`);
