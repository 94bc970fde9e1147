/** Who else has the storage of a provisioned volume. Drivers may give two claims one disk or directory. No I/O. */

import { posix } from "node:path";
import type { V1PersistentVolumeSpec, V1Volume } from "@kubernetes/client-node";
import { fullName } from "../../../lib/kubernetes/objects.ts";
import { isWithin } from "../../../plugins/host/layout.ts";
import type { ObjectStore } from "../../sources/store.ts";
import type { ClaimRecord } from "./records.ts";
import type { StorageClass } from "./specs.ts";

type Source = V1PersistentVolumeSpec | V1Volume;

/** Drivers read these keys whatever their case. */
function lookUp(values: Record<string, string> | undefined, key: string): string | undefined {
  return Object.entries(values ?? {}).find(([name]) => name.toLowerCase() === key)?.[1];
}

const address = (...parts: string[]): string => posix.join("/", ...parts).replace(/\/$/, "");

/**
 * The directory of a volume of csi-driver-nfs or its kin. Their handles are `server#share#subDir#name`, so two
 * different handles may stand for one directory, and DeleteVolume removes it for either.
 */
function directoryInHandle({ csi }: V1PersistentVolumeSpec): string | undefined {
  const subDir = lookUp(csi?.volumeAttributes, "subdir")?.replace(/^\/+|\/+$/g, "");
  const parts = csi?.volumeHandle?.split("#") ?? [];
  const end = subDir ? parts.lastIndexOf(subDir) : -1;
  return end > 0 ? address(...parts.slice(0, end + 1)) : undefined;
}

/** The directory that a volume shows, with its server if it has one. */
function directoryOf(source: Source): string | undefined {
  if (source.nfs) return address(source.nfs.server, source.nfs.path);
  if (!source.csi) return source.hostPath?.path ?? (source as V1PersistentVolumeSpec).local?.path;
  const parts = ["server", "share", "source", "subdir"].flatMap(
    (key) => lookUp(source.csi?.volumeAttributes, key) ?? [],
  );
  return directoryInHandle(source as V1PersistentVolumeSpec) ?? (parts.length > 0 ? address(...parts) : undefined);
}

/** Tells whether deleting the volume `name` would delete data of another. */
function harmOf(name: string, doomed: V1PersistentVolumeSpec): (other: Source | undefined) => boolean {
  const own = directoryInHandle(doomed);
  return (other) => {
    if (!other) return false;
    const { csi } = other as V1PersistentVolumeSpec;
    if (doomed.csi && doomed.csi.driver === csi?.driver && doomed.csi.volumeHandle === csi.volumeHandle) return true;
    const directory = directoryOf(other);
    // The name is random, so it marks the volume's directory however the way there is spelt.
    return directory !== undefined && (directory.includes(name) || (own !== undefined && isWithin(directory, own)));
  };
}

/** The records of the claims that would lose data with the volume `name`. */
export function sharersOf(name: string, doomed: V1PersistentVolumeSpec, records: ClaimRecord[]): ClaimRecord[] {
  const harms = harmOf(name, doomed);
  return records.filter((it) => harms(it.volume?.spec));
}

/** Completes "kept:". `others` are the records of the claims that count. */
export function otherHolder(
  name: string,
  doomed: V1PersistentVolumeSpec,
  others: ClaimRecord[],
  store: Pick<ObjectStore, "list">,
): string | undefined {
  const harms = harmOf(name, doomed);
  const [sharer] = sharersOf(name, doomed, others);
  if (sharer) return `claim ${fullName(sharer.claim)} has the same storage`;
  const clone = others.find((it) => !it.refused && harms(it.cloneOf?.spec));
  if (clone) return `claim ${fullName(clone.claim)} is being cloned from it`;
  const volume = store.list("PersistentVolume").find(({ spec }) => harms(spec));
  if (volume) return `the PersistentVolume "${volume.metadata.name}" has the same storage`;
  const pod = store.list("Pod").find(({ spec }) => spec.volumes?.some(harms));
  return pod && `pod ${fullName(pod)} has a volume in it`;
}

/** Whether the class picks a directory that may have been there before the claim, with someone's data in it. */
export function mayPredateClaim({ parameters = {} }: StorageClass): boolean {
  const values = Object.entries(parameters).flatMap(([key, value]) =>
    key.startsWith("csi.storage.k8s.io/") ? [] : value,
  );
  const subDir = lookUp(parameters, "subdir");
  const isUnique = (value: string): boolean => /\$\{pv\./.test(value);
  if (subDir) return !isUnique(subDir);
  return values.some((value) => /\$\{pvc\./.test(value)) && !values.some(isUnique);
}
