import { join, posix } from "node:path";
import type { V1Container, V1VolumeMount } from "@kubernetes/client-node";
import { expandVariables } from "../../../cri/configs.ts";
import type { Device } from "../../../cri/generated/runtime/v1/Device.ts";
import { allFinished, reasonOf, VolumeError } from "../../../lib/errors.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import type { Host } from "../../../plugins/host/host.ts";
import type { ActualMount } from "../../volumes/actual-state.ts";
import { makeNestedMountPoints } from "./nested-mounts.ts";

/** What a container gets at one of its `volumeMounts`. */
export interface ContainerMount {
  request: V1VolumeMount;
  containerPath: string;
  hostPath: string;
  readOnly: boolean;
  relabel: boolean;
}

export const usesSubPath = ({ volumeMounts = [] }: V1Container): boolean =>
  volumeMounts.some((mount) => mount.subPath || mount.subPathExpr);

export function subPathOf(
  { name, subPath = "", subPathExpr }: V1VolumeMount,
  environment: Map<string, string>,
): string {
  const get = (variable: string): string => {
    const value = environment.get(variable);
    if (!value)
      throw new VolumeError(
        "SubPathInvalid",
        `missing value for ${variable}: subPathExpr of volume "${name}" needs $(${variable}), which is not set or is empty`,
      );
    return value;
  };
  const path = subPathExpr ? expandVariables(subPathExpr, { get }) : subPath;
  // The path is not shown: a variable may come from a Secret.
  if (path.startsWith("/") || path.split("/").includes("..")) {
    throw new VolumeError(
      "SubPathInvalid",
      `the subPath of volume "${name}" must be relative, and must not contain ".."`,
    );
  }
  return path;
}

function mounted(name: string, volumes: Map<string, ActualMount>): ActualMount {
  const volume = volumes.get(name);
  if (!volume) throw new VolumeError("VolumeNotMounted", `volume "${name}" is not mounted`);
  return volume;
}

/** Finds a container's volumes on the node, and binds its subPaths. `image` volumes are left out. */
export async function prepareMounts(
  host: Host,
  container: V1Container,
  { pod, volumes, environment }: { pod: Pod; volumes: Map<string, ActualMount>; environment: Map<string, string> },
): Promise<ContainerMount[]> {
  const prepare = async (request: V1VolumeMount, index: number): Promise<ContainerMount[]> => {
    const source = pod.spec.volumes?.find(({ name }) => name === request.name);
    if (source?.image) return [];
    const volume = mounted(request.name, volumes);
    const subPath = subPathOf(request, environment);
    const at = join(host.layout.subPaths(volume.podUid, volume.name), container.name, String(index));
    if (subPath) {
      await host.bindSubPath({ volume: volume.path, subPath, at }).catch((error: Error) => {
        // The path is not shown: a variable may come from a Secret.
        const cause = reasonOf(error, String((error as { code?: string }).code ?? "it failed"));
        if (request.subPathExpr) error.message = `subPathExpr "${request.subPathExpr}" cannot be mounted (${cause})`;
        error.message = `failed to prepare subPath for volumeMount "${request.name}" of container "${container.name}": ${error.message}`;
        throw error;
      });
    }
    const readOnly = !!(request.readOnly || volume.readOnly || source?.persistentVolumeClaim?.readOnly);
    return [
      {
        request,
        containerPath: posix.resolve("/", request.mountPath),
        hostPath: subPath ? at : volume.path,
        readOnly,
        relabel: !!volume.relabel,
      },
    ];
  };
  // All binds are waited for, even after one fails: none may be made behind the back of a teardown.
  const mounts = (await allFinished((container.volumeMounts ?? []).map(prepare))).flat();
  await makeNestedMountPoints(host, pod, container, { mounts, volumes });
  return mounts;
}

export function blockDevices(container: V1Container, volumes: Map<string, ActualMount>): Required<Device>[] {
  return (container.volumeDevices ?? []).map(({ name, devicePath }) => {
    const { path, readOnly } = mounted(name, volumes);
    return { containerPath: devicePath, hostPath: path, permissions: readOnly ? "r" : "mrw" };
  });
}
