import type * as k8s from "@kubernetes/client-node";
import { VolumeError } from "../errors.ts";
import { didYouMean } from "../text/suggest.ts";

/** An object as the agent holds it: named, and with times as the strings that they are in JSON. */
export type Named<T> = T & { metadata: k8s.V1ObjectMeta & { name: string } };

export type Pod = k8s.V1Pod & {
  metadata: k8s.V1ObjectMeta & { name: string; namespace: string; uid: string };
  spec: k8s.V1PodSpec;
};
export type Claim = k8s.V1PersistentVolumeClaim & {
  metadata: k8s.V1ObjectMeta & { name: string; namespace: string };
  spec: k8s.V1PersistentVolumeClaimSpec;
};
export type PersistentVolume = Named<k8s.V1PersistentVolume> & { spec: k8s.V1PersistentVolumeSpec };

export interface ObjectOfKind {
  Pod: Pod;
  ConfigMap: Named<k8s.V1ConfigMap>;
  Secret: Named<k8s.V1Secret>;
  PersistentVolume: PersistentVolume;
  PersistentVolumeClaim: Claim;
  StorageClass: Named<k8s.V1StorageClass>;
  CSIDriver: Named<k8s.V1CSIDriver>;
  RuntimeClass: Named<k8s.V1RuntimeClass>;
}
export type Kind = keyof ObjectOfKind;

/** The Kubernetes objects that the node can see, wherever they come from. */
export interface Objects {
  /** The object, or `undefined` if it is known not to exist. Throws if that is not known: an error is never absence. */
  get<K extends Kind>(kind: K, name: string, namespace?: string): ObjectOfKind[K] | undefined;
  /** Names that are known, for suggestions. */
  names(kind: Kind, namespace?: string): string[];
}

const NOUNS: Partial<Record<Kind, string>> = { PersistentVolumeClaim: "Claim" };

export function requireObject<K extends Kind>(
  objects: Objects,
  kind: K,
  name: string,
  namespace?: string,
): ObjectOfKind[K] {
  const object = objects.get(kind, name, namespace);
  if (object) return object;
  const noun = kind === "PersistentVolumeClaim" ? "claim" : kind;
  const hint = didYouMean(name, objects.names(kind, namespace));
  throw new VolumeError(`${NOUNS[kind] ?? kind}NotFound`, `${noun} "${name}" not found.${hint}`);
}

/** The decoded keys of a ConfigMap or a Secret. */
export function dataOf(kind: "ConfigMap" | "Secret", object: k8s.V1ConfigMap): Map<string, Buffer> {
  const decode = (data: object | undefined, encoding: BufferEncoding): [string, Buffer][] =>
    Object.entries(data ?? {}).map(([key, value]) => [key, Buffer.from(value ?? "", encoding)]);
  return new Map([
    ...decode(object.data, kind === "Secret" ? "base64" : "utf8"),
    ...decode(object.binaryData, "base64"),
  ]);
}

/** The values of the Secret that `ref` names, as text. None if there is no reference. */
export function secretValues(objects: Objects, ref: k8s.V1SecretReference | undefined): Record<string, string> {
  if (!ref?.name) return {};
  const data = dataOf("Secret", requireObject(objects, "Secret", ref.name, ref.namespace ?? "default"));
  return Object.fromEntries([...data].map(([key, value]) => [key, value.toString()]));
}

/** `namespace/name`. */
export const fullName = ({ metadata }: { metadata: { namespace?: string; name: string } }): string =>
  metadata.namespace ? `${metadata.namespace}/${metadata.name}` : metadata.name;

export function allContainers(pod: Pod): k8s.V1Container[] {
  return [...(pod.spec.initContainers ?? []), ...pod.spec.containers, ...(pod.spec.ephemeralContainers ?? [])];
}

export const isFinalPhase = (phase: string | undefined): phase is "Succeeded" | "Failed" =>
  phase === "Succeeded" || phase === "Failed";

/** What volumes and containers may know about the node. */
export interface NodeFacts {
  name: string;
  labels: Record<string, string>;
  /** The node's addresses, the primary first. */
  addresses: string[];
  /** Quantities by resource name: what a container without a limit may use. */
  allocatable: Record<string, string>;
}

export interface TokenRequest {
  pod: Pod;
  audience?: string;
  expirationSeconds?: number;
}

export interface Token {
  token: string;
  expiresAt: number;
  /** When to ask again, in milliseconds since the epoch. */
  renewAt: number;
}

/** Service account tokens that are bound to a pod. There are none without a cluster. */
export type Tokens = (request: TokenRequest, signal: AbortSignal) => Promise<Token>;
