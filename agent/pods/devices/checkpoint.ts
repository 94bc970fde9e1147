import { readFileSync } from "node:fs";
import { join } from "node:path";

interface Entry {
  PodUID: string;
  ContainerName: string;
  ResourceName: string;
  /** By NUMA node. */
  DeviceIDs: Record<string, string[]>;
}

/** The devices that a kubelet has given out, so that after a takeover none is given out twice. */
export function readKubeletAllocations(
  directory: string,
): { podUid: string; container: string; resource: string; ids: string[] }[] {
  try {
    const entries: Entry[] = JSON.parse(readFileSync(join(directory, "kubelet_internal_checkpoint"), "utf8")).Data
      .PodDeviceEntries;
    return entries.map((it) => ({
      podUid: it.PodUID,
      container: it.ContainerName,
      resource: it.ResourceName,
      ids: Object.values(it.DeviceIDs).flat(),
    }));
  } catch {
    return [];
  }
}
