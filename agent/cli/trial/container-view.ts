/** What each container gets: as a listing, and as real mounts for a command to look at. */
import { readdirSync, statSync } from "node:fs";
import { join, relative } from "node:path";
import { allContainers } from "../../../lib/kubernetes/objects.ts";
import { isWithin } from "../../../plugins/host/layout.ts";
import type { Agent } from "../../node/agent.ts";
import type { PodWorker } from "../../pods/lifecycle/worker.ts";
import type { ContainerMount } from "../../pods/mounts/mounts.ts";
import type { table } from "../views/output.ts";

/** The fields are part of `try -o json`. */
export interface ContainerView {
  pod: string;
  container: string;
  mounts: {
    mountPath: string;
    volume: string;
    source?: string;
    path: string;
    readOnly: boolean;
    filesystem: string;
    files?: string[];
  }[];
}

export const VIEWS = "containers";
const MAX_FILES = 8;

/** Names only: the content may be a secret. Only directories that the agent made are listed, since others may hang. */
function filesIn(path: string): string[] | undefined {
  if (!statSync(path).isDirectory()) return undefined;
  const names = readdirSync(path)
    .filter((name) => !name.startsWith(".."))
    .sort();
  return names.length > MAX_FILES ? [...names.slice(0, MAX_FILES), "..."] : names;
}

export async function viewsOf(
  agent: Agent,
  worker: PodWorker,
  mounts: Map<string, ContainerMount[]>,
): Promise<ContainerView[]> {
  const table = await agent.host.mountsWithin("/");
  const holding = (path: string): (typeof table)[number] | undefined =>
    table
      .filter(({ at }) => isWithin(path, at))
      .sort((a, b) => a.at.length - b.at.length)
      .at(-1);
  const volumes = agent.volumes.mountedVolumes(worker.uid);
  return (worker.pod ? allContainers(worker.pod) : []).map(({ name, volumeDevices = [] }) => ({
    pod: worker.name,
    container: name,
    mounts: [
      ...(mounts.get(name) ?? []).map(({ request, containerPath, hostPath, readOnly }) => {
        const { type = "?", mayHang } = holding(hostPath) ?? {};
        const own = !mayHang && isWithin(hostPath, agent.host.layout.root);
        const source = `${volumes.get(request.name)?.summary}${request.subPath ? `, subPath ${request.subPath}` : ""}`;
        return {
          mountPath: containerPath,
          volume: request.name,
          source,
          path: hostPath,
          readOnly,
          filesystem: type,
          files: own ? filesIn(hostPath) : undefined,
        };
      }),
      ...volumeDevices.map(({ name: volume, devicePath }) => {
        const { path = "", readOnly = false, summary } = volumes.get(volume) ?? {};
        return { mountPath: devicePath, volume, source: summary, path, readOnly, filesystem: "block" };
      }),
    ],
  }));
}

/** Mounts each container's volumes under `containers/<namespace>/<pod>/<container>`, as the runtime would. */
export async function mountViews({ host }: Agent, views: ContainerView[]): Promise<void> {
  for (const { pod, container, mounts } of views) {
    const top = join(host.layout.root, VIEWS, pod, container);
    await host.makeDirectory(top);
    const placed: { at: string; readOnly: boolean }[] = [];
    for (const { mountPath, path, readOnly } of mounts.toSorted((a, b) => a.mountPath.length - b.mountPath.length)) {
      const kind = (await host.typeOf(path)) ?? "missing";
      // A runtime would make a hostPath that is missing. A look at it should not.
      if (kind === "missing") continue;
      await host.makeMountPoint({
        volume: top,
        subPath: relative("/", mountPath),
        kind: kind === "directory" ? kind : "file",
      });
      const at = await host.realPath(join(top, mountPath));
      await host.bind({ from: path, at, options: [] });
      // Or the mounts that follow inside this one would appear in the volume itself.
      await host.setPropagation(at, "PRIVATE");
      placed.push({ at, readOnly });
    }
    for (const { at, readOnly } of placed) if (readOnly) await host.bind({ from: at, at, options: ["ro"] });
  }
}
