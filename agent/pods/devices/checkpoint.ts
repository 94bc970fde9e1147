import { readFileSync } from "node:fs";
import { join } from "node:path";

interface Entry {
  PodUID: string;
  ContainerName: string;
  ResourceName: string;
  /** By NUMA node. */
  DeviceIDs: Record<string, string[]>;
}

const readCheckpoint = (directory: string): { PodDeviceEntries: Entry[]; RegisteredDevices: object } =>
  JSON.parse(readFileSync(join(directory, "kubelet_internal_checkpoint"), "utf8")).Data;

/** The resources whose plugins had registered with a kubelet. */
export function readKubeletResources(directory: string): string[] {
  try {
    return Object.keys(readCheckpoint(directory).RegisteredDevices);
  } catch {
    return [];
  }
}

/** The devices that a kubelet has given out, so that after a takeover none is given out twice. */
export function readKubeletAllocations(
  directory: string,
): { podUid: string; container: string; resource: string; ids: string[] }[] {
  try {
    return readCheckpoint(directory).PodDeviceEntries.map((it) => ({
      podUid: it.PodUID,
      container: it.ContainerName,
      resource: it.ResourceName,
      ids: Object.values(it.DeviceIDs).flat(),
    }));
  } catch {
    return [];
  }
}
