/** The mounts that a container has inside another. */
import { posix } from "node:path";
import type { V1Container, V1VolumeMount } from "@kubernetes/client-node";
import { allContainers, type Pod } from "../../lib/kubernetes/objects.ts";
import { isWithin } from "../host/layout.ts";
import type { Payload } from "./payload.ts";

export interface NestedMount {
  /** Relative to the outer mount. */
  point: string;
  /** Unset for a file that the node provides. */
  inner?: V1VolumeMount;
}

/** Files that every container is given. */
const NODE_FILES = ["/etc/hosts", "/etc/hostname", "/etc/resolv.conf"];

const pathOf = (mountPath: string): string => posix.resolve("/", mountPath);

/** The mounts that stand directly on `outer`. */
export function mountsInside(container: V1Container, outer: V1VolumeMount): NestedMount[] {
  const top = pathOf(outer.mountPath);
  const files = [...NODE_FILES, pathOf(container.terminationMessagePath ?? "/dev/termination-log")];
  const all = new Map<string, V1VolumeMount | undefined>(files.map((path) => [path, undefined]));
  for (const mount of container.volumeMounts ?? []) {
    const path = pathOf(mount.mountPath);
    // Most images link /var/run to /run. So a volume at /run/secrets holds the service account's mount.
    all.set(isWithin(top, "/run") ? path.replace(/^\/var\/run\//, "/run/") : path, mount);
  }
  const inside = [...all.keys()].filter((path) => path !== top && isWithin(path, top));
  return inside
    .filter((path) => !inside.some((other) => other !== path && isWithin(path, other)))
    .map((path) => ({ point: posix.relative(top, path), inner: all.get(path) }));
}

/** Each mount of a volume in a pod, with what is mounted inside it. */
export function usesOf(pod: Pod, volume: string): { mount: V1VolumeMount; nested: NestedMount[] }[] {
  return allContainers(pod).flatMap((container) =>
    (container.volumeMounts ?? [])
      .filter(({ name }) => name === volume)
      .map((mount) => ({ mount, nested: mountsInside(container, mount) })),
  );
}

const topName = (path: string): string | undefined => posix.normalize(path).split("/", 1)[0];

/** The mount points in a projected volume that can stand outside its versions, without hiding a file from any mount. */
export function lastingMountPoints(pod: Pod, volume: string, { files, tokens }: Payload): string[] {
  const uses = usesOf(pod, volume);
  const whole = uses.filter(({ mount }) => !mount.subPath && !mount.subPathExpr);
  const parts = uses.filter((use) => !whole.includes(use)).map(({ mount }) => mount);
  const paths = [...files.keys(), ...tokens.keys()];
  const hidesNothing = (point: string): boolean => {
    if (!paths.some((path) => topName(path) === topName(point))) return true;
    // A subPath would bind a directory of links that lead out of it.
    if (parts.some(({ subPath }) => !subPath || topName(subPath) === topName(point))) return false;
    const coversFile = paths.some((path) => isWithin(point, path));
    return !coversFile || whole.every(({ nested }) => nested.some((it) => it.point === point));
  };
  const points = new Set(whole.flatMap(({ nested }) => nested.map(({ point }) => point)));
  return [...points].filter((point) => !point.startsWith("..") && hidesNothing(point));
}
