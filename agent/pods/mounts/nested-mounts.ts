/** Places for the mounts that a container has inside a read-only one. The runtime could not make them. */
import { join } from "node:path";
import type { V1Container } from "@kubernetes/client-node";
import { reasonOf } from "../../../lib/errors.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import type { Host } from "../../../plugins/host/host.ts";
import { mountsInside, type NestedMount, usesOf } from "../../../plugins/projected/mount-points.ts";
import type { ActualMount } from "../../volumes/actual-state.ts";

interface Prepared {
  request: NonNullable<V1Container["volumeMounts"]>[number];
  hostPath: string;
  readOnly: boolean;
}

/** Not even an empty file is made in storage that the pod has no right to change. */
function mayWriteTo(pod: Pod, name: string, volumes: Map<string, ActualMount>): "own" | "yes" | "no" {
  const source = pod.spec.volumes?.find((it) => it.name === name);
  const volume = volumes.get(name);
  if (source?.configMap || source?.secret || source?.downwardAPI || source?.projected) return "own";
  const isHosts = volume?.plugin === "kubernetes.io/host-path";
  return isHosts || volume?.readOnly || source?.persistentVolumeClaim?.readOnly ? "no" : "yes";
}

/** Whether some container of the pod is sure to have a directory mounted there. */
function holdsDirectory(pod: Pod, volume: string, point: string): boolean {
  const isDirectory = ({ inner }: NestedMount): boolean =>
    !!inner &&
    !inner.subPath &&
    !inner.subPathExpr &&
    !pod.spec.volumes?.find(({ name }) => name === inner.name)?.hostPath;
  return usesOf(pod, volume).some(({ nested }) => nested.some((it) => it.point === point && isDirectory(it)));
}

export async function makeNestedMountPoints(
  host: Host,
  pod: Pod,
  container: V1Container,
  { mounts, volumes }: { mounts: Prepared[]; volumes: Map<string, ActualMount> },
): Promise<void> {
  const kindOf = async ({ inner }: NestedMount): Promise<"file" | "directory"> => {
    if (!inner) return "file";
    const source = mounts.find(({ request }) => request === inner)?.hostPath;
    // An image is a directory, and so is what the runtime makes for a hostPath that is missing.
    const type = (source && (await host.typeOf(source))) || "directory";
    return type === "directory" ? type : "file";
  };
  for (const { request, hostPath, readOnly } of mounts) {
    const access = readOnly ? mayWriteTo(pod, request.name, volumes) : "no";
    if (access === "no") continue;
    for (const nested of mountsInside(container, request)) {
      const kind = await kindOf(nested);
      const { point } = nested;
      // A projected volume is set up before the others are there to look at, with a directory at each mount point.
      const replacesEmpty = access === "own" && kind === "file" && !holdsDirectory(pod, request.name, point);
      const path = join(hostPath, point);
      if (replacesEmpty && (await host.kindOf(path)) === "directory") await host.removeIfEmpty(path);
      await host.makeMountPoint({ volume: hostPath, subPath: point, kind }).catch((error) => {
        // A symlink means something else in the container, so the runtime may yet succeed. If not, it names the path.
        if (reasonOf(error, "") === "MountNotResponding") throw error;
      });
    }
  }
}
