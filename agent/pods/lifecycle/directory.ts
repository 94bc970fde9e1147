/** A pod's directory and its log directory. */
import { dirname, join } from "node:path";
import { VolumeError } from "../../../lib/errors.ts";
import { namesIn } from "../../../lib/records.ts";
import type { Host } from "../../../plugins/host/host.ts";
import { placesOf } from "../../volumes/recovery/reconstruction.ts";

export interface PodIdentity {
  uid: string;
  name: string;
  namespace: string;
}

export const logDirectoryOf = (podLogsDir: string, { namespace, name, uid }: PodIdentity): string =>
  // A file name holds 255 bytes, and a pod's name alone may have 253.
  join(podLogsDir, `${`${namespace}_${name}`.slice(0, 254 - uid.length)}_${uid}`);

/** The link by which log collectors find a container's log. It stands in `containers`, beside the pods' logs. */
export function logLinkOf(podLogsDir: string, pod: PodIdentity, container: { name: string; id: string }): string {
  return join(
    dirname(podLogsDir),
    "containers",
    `${`${pod.name}_${pod.namespace}_${container.name}-${container.id}`.slice(0, 251)}.log`,
  );
}

export async function makePodDirectory(host: Host, uid: string): Promise<void> {
  await Promise.all(["volumes", "plugins"].map((name) => host.makeDirectory(host.layout.pod(uid, name))));
}

/** Removes the directory of a pod that has no volumes left. What may be a volume's data is never deleted here. */
export async function removePodDirectory(host: Host, uid: string): Promise<void> {
  const { layout } = host;
  await host.discard(layout.pod(uid, "volume-subpaths"));
  for (const place of placesOf(layout, uid)) {
    const [mount] = await host.mountsWithin(layout.volume(place));
    if (mount) {
      const message = `${mount.at} was not mounted by volumelet, and is left alone. If nothing needs it, run "umount ${mount.at}"`;
      throw new VolumeError("UnidentifiedVolume", message);
    }
    await host.removeMountPoint(layout.volume(place));
  }
  await host.discard(layout.pod(uid));
}

/** A pod that a kubelet left behind may have no known name. Its log directory ends in its UID all the same. */
export async function removePodLogs(
  host: Host,
  podLogsDir: string,
  uid: string,
  identity: PodIdentity | undefined,
): Promise<void> {
  const directories = identity
    ? [logDirectoryOf(podLogsDir, identity)]
    : namesIn(podLogsDir).flatMap((name) => (name.endsWith(`_${uid}`) ? [join(podLogsDir, name)] : []));
  for (const directory of directories) await host.removeTree(directory);
}
