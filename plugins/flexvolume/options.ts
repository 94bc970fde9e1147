import type { Pod } from "../../lib/kubernetes/objects.ts";
import { sourceOf, type VolumeSpec } from "../plugin.ts";

type Options = Record<string, string>;

/** As the kubelet writes it: keys in order, and the characters that Go escapes, escaped. */
export const encodeOptions = (options: Options): string =>
  JSON.stringify(options, Object.keys(options).sort()).replace(
    /[<>&\u2028\u2029]/g,
    (it) => `\\u${it.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );

/** What every call about a volume gets. */
export function volumeOptions(spec: VolumeSpec): Options {
  const { fsType = "", readOnly, options } = sourceOf(spec, "flexVolume") ?? {};
  return {
    "kubernetes.io/fsType": fsType,
    "kubernetes.io/readwrite": spec.readOnly || readOnly ? "ro" : "rw",
    "kubernetes.io/pvOrVolumeName": spec.name,
    ...options,
  };
}

/** What `mount` gets besides. A Secret's values are in base64. */
export function podOptions({ metadata, spec }: Pod, secret: Map<string, Buffer>): Options {
  const group = spec.securityContext?.fsGroup;
  const options: Options = {
    "kubernetes.io/pod.name": metadata.name,
    "kubernetes.io/pod.namespace": metadata.namespace,
    "kubernetes.io/pod.uid": metadata.uid,
    "kubernetes.io/serviceAccount.name": spec.serviceAccountName ?? "",
  };
  // Kubernetes documents "kubernetes.io/fsGroup", but this is the key that the kubelet sends.
  if (group !== undefined) options["kubernetes.io/mounterArgs.FsGroup"] = String(group);
  for (const [key, value] of secret) options[`kubernetes.io/secret/${key}`] = value.toString("base64");
  return options;
}
