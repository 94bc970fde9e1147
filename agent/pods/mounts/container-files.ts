/** The mounts of a container as the runtime wants them, with the files that the node provides. */
import { randomBytes } from "node:crypto";
import { join, posix } from "node:path";
import type { V1Container } from "@kubernetes/client-node";
import type { Mount } from "../../../cri/generated/runtime/v1/Mount.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import type { Host } from "../../../plugins/host/host.ts";
import { hostsFile } from "../containers/network.ts";
import type { ContainerMount } from "./mounts.ts";

const PROPAGATION: Record<string, Mount["propagation"]> = {
  HostToContainer: "PROPAGATION_HOST_TO_CONTAINER",
  Bidirectional: "PROPAGATION_BIDIRECTIONAL",
};

export function volumeMounts(mounts: ContainerMount[], { recursiveReadOnly }: { recursiveReadOnly: boolean }): Mount[] {
  return mounts.map(({ request, containerPath, hostPath, readOnly, relabel }) => ({
    containerPath,
    hostPath,
    readonly: readOnly,
    selinuxRelabel: relabel,
    propagation: PROPAGATION[request.mountPropagation ?? ""] ?? "PROPAGATION_PRIVATE",
    recursiveReadOnly: recursiveReadOnly && (request.recursiveReadOnly ?? "Disabled") !== "Disabled",
  }));
}

/** `/etc/hosts` and the termination log. */
export async function nodeFiles(
  host: Host,
  pod: Pod,
  container: V1Container,
  network: { addresses: string[]; clusterDomain: string },
): Promise<Mount[]> {
  const { uid } = pod.metadata;
  const messages = join(host.layout.pod(uid, "containers", container.name), randomBytes(4).toString("hex"));
  const mounts = [
    {
      containerPath: container.terminationMessagePath ?? "/dev/termination-log",
      hostPath: messages,
      selinuxRelabel: true,
    },
  ];
  const writes = [host.writeFile({ path: messages, data: "", mode: 0o666 })];
  if (!container.volumeMounts?.some(({ mountPath }) => posix.resolve("/", mountPath) === "/etc/hosts")) {
    const path = host.layout.pod(uid, "etc-hosts");
    // In place: the pod's other containers have this very file mounted.
    writes.push(host.overwrite({ path, data: hostsFile(pod, network.addresses, network.clusterDomain), mode: 0o644 }));
    mounts.unshift({ containerPath: "/etc/hosts", hostPath: path, selinuxRelabel: true });
  }
  await Promise.all(writes);
  return mounts;
}
