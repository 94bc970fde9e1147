import type { V1ObjectReference, V1Volume } from "@kubernetes/client-node";
import { VolumeError } from "../../../lib/errors.ts";
import {
  allContainers,
  type Claim,
  type NodeFacts,
  type Objects,
  type Pod,
  requireObject,
} from "../../../lib/kubernetes/objects.ts";
import { describeMismatch, matchesNode } from "../../../lib/kubernetes/selectors.ts";
import type { VolumeSpec } from "../../../plugins/plugin.ts";

/** The volumes of a pod that a container uses. An `image` volume is the runtime's business. */
export function usedVolumes(pod: Pod): V1Volume[] {
  const used = new Set([...volumeNamesIn(pod, "volumeMounts"), ...volumeNamesIn(pod, "volumeDevices")]);
  return (pod.spec.volumes ?? []).filter((volume) => used.has(volume.name) && !volume.image);
}

function volumeNamesIn(pod: Pod, list: "volumeMounts" | "volumeDevices"): string[] {
  return allContainers(pod).flatMap((container) => (container[list] ?? []).map(({ name }) => name));
}

/** The name of the claim behind a volume, if it has one. */
export function claimNameOf(pod: Pod, volume: V1Volume): string | undefined {
  return volume.ephemeral ? `${pod.metadata.name}-${volume.name}` : volume.persistentVolumeClaim?.claimName;
}

function refersTo({ uid, name, namespace }: V1ObjectReference, { metadata }: Claim): boolean {
  if (uid && metadata.uid && uid !== metadata.uid) return false;
  return name === metadata.name && (namespace ?? "default") === metadata.namespace;
}

/** Follows a pod's volume to its storage. Throws, with the cause, if the pod cannot have it. */
export function resolveVolume(
  pod: Pod,
  volume: V1Volume,
  objects: Objects,
  node: NodeFacts,
): { spec: VolumeSpec; claim?: Claim } {
  const claimName = claimNameOf(pod, volume);
  if (claimName === undefined) return { spec: { name: volume.name, inline: volume, readOnly: false, block: false } };

  const claim = requireObject(objects, "PersistentVolumeClaim", claimName, pod.metadata.namespace);
  if (volume.ephemeral && !claim.metadata.ownerReferences?.some((owner) => owner.uid === pod.metadata.uid)) {
    throw new VolumeError("ClaimNotOwned", `claim "${claimName}" exists, but was not made for this pod`);
  }
  if (!claim.spec.volumeName || (claim.status?.phase ?? "Bound") !== "Bound") {
    throw new VolumeError("ClaimNotBound", `claim "${claimName}" is not bound to a volume`);
  }
  const persistent = requireObject(objects, "PersistentVolume", claim.spec.volumeName);
  const { name } = persistent.metadata;
  const { claimRef, nodeAffinity, volumeMode } = persistent.spec;
  if (claimRef && !refersTo(claimRef, claim)) {
    throw new VolumeError(
      "ClaimNotBound",
      `PersistentVolume "${name}" belongs to another claim, ${claimRef.namespace}/${claimRef.name}`,
    );
  }
  if (!matchesNode(nodeAffinity?.required, node)) {
    throw new VolumeError(
      "NodeAffinityMismatch",
      `PersistentVolume "${name}" is not for this node: ${describeMismatch(nodeAffinity?.required, node)}`,
    );
  }

  const block = volumeMode === "Block";
  const right = block ? "volumeDevices" : "volumeMounts";
  const wrong = block ? "volumeMounts" : "volumeDevices";
  if (volumeNamesIn(pod, wrong).includes(volume.name)) {
    throw new VolumeError(
      "VolumeModeMismatch",
      `claim "${claimName}" has volumeMode ${volumeMode ?? "Filesystem"}, so it belongs in ${right}, not in ${wrong}`,
    );
  }
  // One directory serves every name that the pod has for the claim, so it is read-only only if all of them are.
  const readOnly = usedVolumes(pod).every(
    (it) => claimNameOf(pod, it) !== claimName || it.persistentVolumeClaim?.readOnly,
  );
  return { spec: { name, persistent, readOnly, block }, claim };
}
