import { createHash } from "node:crypto";
import { posix } from "node:path";
import type { V1KeyToPath, V1VolumeProjection } from "@kubernetes/client-node";
import { VolumeError } from "../../lib/errors.ts";
import {
  allContainers,
  dataOf,
  type NodeFacts,
  type Objects,
  type Pod,
  requireObject,
} from "../../lib/kubernetes/objects.ts";
import { didYouMean } from "../../lib/text/suggest.ts";
import type { ProjectedFile } from "../host/tasks/atomic-directory.ts";
import { metadataField, resourceField } from "./downward.ts";

export interface TokenFile {
  audience?: string;
  expirationSeconds?: number;
  mode: number;
  user?: number;
}

/** The files of a volume. Tokens are listed apart, since getting one is I/O. */
export interface Payload {
  files: Map<string, ProjectedFile>;
  tokens: Map<string, TokenFile>;
  /** The files that list all of the pod's annotations. */
  annotationFiles: string[];
}

/** The kubelet's words, which tests and alerts look for. */
const NO_KEY = {
  ConfigMap: "configmap references non-existent config key",
  Secret: "references non-existent secret key",
};

/** Why `path` cannot name a file in a volume, if it cannot. */
export function itemPathError(path: string): string | undefined {
  const names = path.split("/");
  if (path === "" || posix.normalize(path).replace(/\/$/, "") === ".") return "must name a file";
  if (path.startsWith("/")) return "must be a relative path";
  if (names.includes("..")) return 'must not contain ".."';
  if (posix.normalize(path).startsWith("..")) return 'must not start with ".."';
  if (path.includes("\0")) return "must not contain a NUL character";
  return names.some((name) => Buffer.byteLength(name) > 255) ? "has a part of more than 255 bytes" : undefined;
}

function cleanPath(path: string): string {
  const error = itemPathError(path);
  if (error) throw new VolumeError("InvalidVolume", `the path "${path}" ${error}`);
  return posix.normalize(path).replace(/\/$/, "");
}

/** The one user that all containers run as, if there is one. A token then belongs to it. */
function soleUser(pod: Pod): number | undefined {
  const users = allContainers(pod).map((it) => it.securityContext?.runAsUser ?? pod.spec.securityContext?.runAsUser);
  return new Set(users).size === 1 ? users[0] : undefined;
}

export function buildPayload(
  { sources, defaultMode = 0o644 }: { sources: V1VolumeProjection[]; defaultMode?: number },
  { pod, objects, node }: { pod: Pod; objects: Objects; node: NodeFacts },
): Payload {
  const payload: Payload = { files: new Map(), tokens: new Map(), annotationFiles: [] };
  const add = (path: string, data: Buffer, mode = defaultMode): void => {
    payload.files.set(cleanPath(path), { data, mode: mode & 0o777 });
  };
  const addKeys = (
    kind: "ConfigMap" | "Secret",
    ref: { name?: string; items?: V1KeyToPath[]; optional?: boolean },
  ): void => {
    const { name = "", items = [], optional } = ref;
    const { namespace } = pod.metadata;
    const object = optional ? objects.get(kind, name, namespace) : requireObject(objects, kind, name, namespace);
    const data = dataOf(kind, object ?? {});
    if (items.length === 0) for (const [key, value] of data) add(key, value);
    for (const { key, path, mode } of items) {
      const value = data.get(key);
      if (value) add(path, value, mode);
      else if (!optional) {
        const hint = didYouMean(key, data.keys());
        throw new VolumeError("KeyNotFound", `${NO_KEY[kind]}: ${key}. ${kind} "${name}" has no key "${key}".${hint}`);
      }
    }
  };

  for (const { configMap, secret, downwardAPI, serviceAccountToken, ...others } of sources) {
    const [other] = Object.keys(others);
    if (other) throw new VolumeError("UnsupportedVolumeType", `the projected source ${other} is not supported`);
    if (configMap) addKeys("ConfigMap", configMap);
    if (secret) addKeys("Secret", secret);
    for (const { path, mode, fieldRef, resourceFieldRef } of downwardAPI?.items ?? []) {
      const value = resourceFieldRef
        ? resourceField(pod, resourceFieldRef, node)
        : metadataField(pod, fieldRef?.fieldPath ?? "");
      if (value === undefined)
        throw new VolumeError("InvalidVolume", `a volume cannot give the field "${fieldRef?.fieldPath ?? ""}"`);
      if (fieldRef?.fieldPath === "metadata.annotations") payload.annotationFiles.push(cleanPath(path));
      add(path, Buffer.from(value), mode);
    }
    if (serviceAccountToken) {
      const { path, audience, expirationSeconds } = serviceAccountToken;
      const user = soleUser(pod);
      const owned = user !== undefined || pod.spec.securityContext?.fsGroup !== undefined;
      payload.tokens.set(cleanPath(path), { audience, expirationSeconds, user, mode: owned ? 0o600 : defaultMode });
    }
  }
  refuseFileAsDirectory([...payload.files.keys(), ...payload.tokens.keys()]);
  return payload;
}

function refuseFileAsDirectory(paths: string[]): void {
  const files = new Set(paths);
  for (const path of paths) {
    for (let parent = posix.dirname(path); parent !== "."; parent = posix.dirname(parent)) {
      if (files.has(parent))
        throw new VolumeError("InvalidVolume", `"${parent}" cannot be a file and also hold "${path}"`);
    }
  }
}

export function revisionOf({ files }: Payload): string {
  const hash = createHash("sha256");
  for (const [path, { data, mode }] of files) hash.update(`${path}\0${mode}\0${data.length}\0`).update(data);
  return hash.digest("base64");
}
