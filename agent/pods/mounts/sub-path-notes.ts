/** A subPath that a ConfigMap or a Secret lacks is made as an empty directory, as by the kubelet. It is mostly a typo. */
import { normalize } from "node:path";
import type { V1Volume } from "@kubernetes/client-node";
import { VolumeError } from "../../../lib/errors.ts";
import { allContainers, type Objects, type Pod } from "../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../lib/problem.ts";
import { didYouMean } from "../../../lib/text/suggest.ts";

/** `undefined` for another type of volume, or if its files are not known. */
function filesOf({ configMap, secret }: V1Volume, namespace: string, objects: Objects): string[] | undefined {
  const items = (configMap ?? secret)?.items;
  if (items?.length) return items.map(({ path }) => normalize(path));
  try {
    const map = configMap?.name ? objects.get("ConfigMap", configMap.name, namespace) : undefined;
    const object = secret?.secretName ? objects.get("Secret", secret.secretName, namespace) : map;
    return object && [...Object.keys(object.data ?? {}), ...Object.keys(map?.binaryData ?? {})];
  } catch (error) {
    // The volume has a problem that says why.
    if (error instanceof VolumeError) return undefined;
    throw error;
  }
}

export function subPathNotes(pod: Pod, objects: Objects): Problem[] {
  return allContainers(pod).flatMap((container) =>
    (container.volumeMounts ?? []).flatMap(({ name, subPath, mountPath }) => {
      const volume = subPath ? pod.spec.volumes?.find((it) => it.name === name) : undefined;
      const files = volume && filesOf(volume, pod.metadata.namespace, objects);
      if (!subPath || !files) return [];
      const wanted = normalize(`${subPath}/`);
      if (wanted === "./" || wanted.startsWith("..") || files.some((file) => `${file}/`.startsWith(wanted))) return [];
      const message = `it has no file "${subPath}", so container "${container.name}" gets an empty directory at ${mountPath}.${didYouMean(subPath, files)}`;
      return { reason: "SubPathNotInVolume", message, volume: name };
    }),
  );
}
