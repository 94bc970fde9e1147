import { readFile } from "node:fs/promises";
import { join } from "node:path";
import type { V1Volume, V1VolumeProjection } from "@kubernetes/client-node";
import { hasCode, VolumeError } from "../../lib/errors.ts";
import type { NodeFacts, Tokens } from "../../lib/kubernetes/objects.ts";
import { memoryMedium, Scratch } from "../empty-dir.ts";
import type { Host } from "../host/host.ts";
import type { Projection } from "../host/tasks/atomic-directory.ts";
import type { Medium } from "../host/tasks/scratch.ts";
import type { MountRequest, VolumePlugin } from "../plugin.ts";
import { lastingMountPoints } from "./mount-points.ts";
import { buildPayload, type Payload, revisionOf } from "./payload.ts";
import { renewalTimeOf } from "./token-file.ts";

interface Projected extends Payload {
  medium: Medium;
  /** Directories for the mounts that a container has inside this one. The runtime cannot make them: it is read-only. */
  mountPoints: string[];
}

type Sources = { sources: V1VolumeProjection[]; defaultMode?: number; summary: string };

/** The four volume types whose files come from objects. Each is a projected volume under another name. */
const TYPES: Record<string, (volume: V1Volume) => Sources | undefined> = {
  "kubernetes.io/configmap": ({ configMap: it }) =>
    it && { sources: [{ configMap: it }], defaultMode: it.defaultMode, summary: `ConfigMap ${it.name}` },
  "kubernetes.io/secret": ({ secret: it }) =>
    it && {
      sources: [{ secret: { ...it, name: it.secretName } }],
      defaultMode: it.defaultMode,
      summary: `Secret ${it.secretName}`,
    },
  "kubernetes.io/downward-api": ({ downwardAPI: it }) =>
    it && { sources: [{ downwardAPI: it }], defaultMode: it.defaultMode, summary: "downward API" },
  "kubernetes.io/projected": ({ projected: it }) =>
    it && { sources: it.sources ?? [], defaultMode: it.defaultMode, summary: "projected" },
};

/** The kubelet adds annotations of its own to a pod. A file that differs only in those is as good as current. */
const withoutKubeletLines = (text: string): string =>
  text
    .split("\n")
    .filter((line) => !/^kubernetes\.io\/config\.(seen|source|hash)=/.test(line))
    .join("\n");

/** What a file of the volume holds now, or nothing. */
async function present({ directory }: MountRequest<Projected>, path: string): Promise<string> {
  return readFile(join(directory, "..data", path), "utf8").catch((error) => {
    if (hasCode(error, "ENOENT", "ENOTDIR", "EISDIR")) return "";
    throw error;
  });
}

/** The files with their tokens. A token on disk serves until it is due; `obtain` is asked for the others. */
async function withTokens(
  request: MountRequest<Projected>,
  obtain: (file: { audience?: string; expirationSeconds?: number }) => Promise<{ token: string; renewAt: number }>,
): Promise<{ files: Payload["files"]; refreshAt?: number }> {
  const files = new Map(request.config.files);
  let refreshAt: number | undefined;
  for (const [path, file] of request.config.tokens) {
    const old = await present(request, path);
    const due = renewalTimeOf(old, file.expirationSeconds) ?? 0;
    const { token, renewAt } = due > Date.now() ? { token: old, renewAt: due } : await obtain(file);
    files.set(path, { data: Buffer.from(token), mode: file.mode, user: file.user });
    refreshAt = Math.min(refreshAt ?? renewAt, renewAt);
  }
  return { files, refreshAt };
}

export function projectedVolumes(host: Host, node: NodeFacts, tokens?: Tokens): VolumePlugin<Projected>[] {
  const scratch = new Scratch(host, "wrapped_");

  function projection({ directory, ownership, config }: MountRequest<Projected>, files: Payload["files"]): Projection {
    return { directory, files, mountPoints: config.mountPoints, group: host.singleUser ? undefined : ownership?.group };
  }

  return Object.entries(TYPES).map(([name, sourcesOf]) => ({
    name,
    neverStale: true,
    supports: ({ inline }) => inline !== undefined && sourcesOf(inline) !== undefined,
    describe(spec, pod, objects) {
      const sources = (spec.inline && sourcesOf(spec.inline)) ?? { sources: [], summary: "" };
      if (!tokens && sources.sources.some((source) => source.serviceAccountToken)) {
        const message =
          "a service account token needs a cluster to issue it, and this node is standalone (no --kubeconfig)";
        throw new VolumeError("TokenNeedsCluster", message);
      }
      const payload = buildPayload(sources, { pod, objects, node });
      // Only a ConfigMap is written to disk.
      const medium = name === "kubernetes.io/configmap" ? undefined : memoryMedium(pod, node);
      return {
        config: { ...payload, medium, mountPoints: lastingMountPoints(pod, spec.name, payload) },
        revision: revisionOf(payload),
        readOnly: true,
        relabel: true,
        summary: sources.summary,
      };
    },
    async mount(request, signal) {
      const { config, directory, pod } = request;
      if (request.refresh && config.medium && !(await host.isMountPoint(directory))) {
        throw new VolumeError("MountVanished", `${directory} is no longer mounted`);
      }
      // The tokens come first: if one is refused, nothing has been made.
      const { files, refreshAt } = await withTokens(request, (file) => {
        if (!tokens) throw new Error("there is no cluster to issue a token");
        return tokens({ pod, audience: file.audience, expirationSeconds: file.expirationSeconds }, signal);
      });
      await scratch.setUp(request, config.medium, { files, mountPoints: config.mountPoints });
      return { refreshAt };
    },
    unmount: (ref) => scratch.tearDown(ref),
    async inspect(request) {
      if (!(await scratch.isReady(request, request.config.medium))) return undefined;
      const { files, refreshAt } = await withTokens(request, async () => ({ token: "due", renewAt: 0 }));
      for (const path of request.config.annotationFiles) {
        const file = files.get(path);
        const text = await present(request, path);
        if (file && withoutKubeletLines(text) === withoutKubeletLines(file.data.toString())) {
          files.set(path, { ...file, data: Buffer.from(text) });
        }
      }
      return (await host.isProjected(projection(request, files))) ? { refreshAt } : undefined;
    },
    stats: ({ path }) => host.usage(path, "directory"),
  }));
}
