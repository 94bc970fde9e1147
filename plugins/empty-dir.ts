import { VolumeError } from "../lib/errors.ts";
import type { NodeFacts, Pod } from "../lib/kubernetes/objects.ts";
import { bytesAsQuantity, units } from "../lib/kubernetes/quantity.ts";
import { podLimit, resourceNames } from "../lib/kubernetes/resources.ts";
import type { Host } from "./host/host.ts";
import type { MountPlace } from "./host/layout.ts";
import type { Medium, ScratchRequest } from "./host/tasks/scratch.ts";
import type { MountRef, MountRequest, VolumePlugin } from "./plugin.ts";
import { typesOf } from "./unsupported.ts";

/** A tmpfs may hold what its `sizeLimit`, its pod's memory limit and the node all allow. */
export function memoryMedium(pod: Pod, node: NodeFacts, sizeLimit?: string): Medium {
  const limits = [units(node.allocatable.memory ?? "0"), podLimit(pod, "memory") ?? 0, units(sizeLimit ?? "0")];
  const size = Math.min(...limits.filter((limit) => limit > 0));
  return { type: "tmpfs", options: Number.isFinite(size) ? [`size=${size}`] : [] };
}

function hugePagesMedium(medium: string, pod: Pod): Medium {
  const requested = resourceNames(pod).flatMap((name) => /^hugepages-(.+)/.exec(name)?.[1] ?? []);
  const named = /^HugePages-(.+)/.exec(medium)?.[1];
  const sizes = new Set(requested.map(units).filter((size) => named === undefined || size === units(named)));
  const [size, ...others] = sizes;
  if (size === undefined) {
    throw new VolumeError(
      "InvalidVolume",
      `medium ${medium} needs a container with a hugepages-${named ?? "<size>"} limit`,
    );
  }
  if (others.length > 0) {
    throw new VolumeError("InvalidVolume", "the pod uses several sizes of huge pages: name one, as in HugePages-2Mi");
  }
  return { type: "hugetlbfs", options: [`pagesize=${bytesAsQuantity(size)}`] };
}

/** A directory that lives as long as its pod: an emptyDir, or what a ConfigMap or Secret is written into. */
export class Scratch {
  readonly #host: Host;
  readonly #prefix: string;

  /** The kubelet keeps a `ready` file for each, whose directory starts with `prefix`. */
  constructor(host: Host, prefix: "" | "wrapped_") {
    this.#host = host;
    this.#prefix = prefix;
  }

  #meta({ podUid, name }: MountPlace): string {
    return this.#host.layout.pod(podUid, "plugins", "kubernetes.io~empty-dir", this.#prefix + name);
  }

  #request(ref: MountRef, medium: Medium): ScratchRequest {
    return { directory: ref.directory, readyFile: `${this.#meta(ref)}/ready`, medium };
  }

  isReady(ref: MountRef, medium: Medium): Promise<boolean> {
    return this.#host.isScratchReady(this.#request(ref, medium));
  }

  setUp(
    request: MountRequest<unknown>,
    medium: Medium,
    content?: Pick<ScratchRequest, "files" | "mountPoints">,
  ): Promise<void> {
    return this.#host.setUpScratch({ ...this.#request(request, medium), ...content, group: request.ownership?.group });
  }

  async tearDown(ref: MountRef): Promise<void> {
    await this.#host.discard(this.#meta(ref));
    await this.#host.discard(ref.directory);
  }
}

export function emptyDir(host: Host, node: NodeFacts): VolumePlugin<Medium> {
  const scratch = new Scratch(host, "");
  return {
    name: "kubernetes.io/empty-dir",
    neverStale: true,
    supports: ({ inline }) => inline !== undefined && typesOf(inline).every((type) => type === "emptyDir"),
    describe({ inline }, pod) {
      const { medium = "", sizeLimit } = inline?.emptyDir ?? {};
      const limit = sizeLimit ? `, up to ${sizeLimit}` : "";
      const common = { deletesData: true, relabel: true };
      if (medium === "") return { ...common, config: undefined, summary: `emptyDir on disk${limit}` };
      if (medium === "Memory") {
        return { ...common, config: memoryMedium(pod, node, sizeLimit), summary: `emptyDir in memory${limit}` };
      }
      if (!/^HugePages(-|$)/.test(medium)) throw new VolumeError("InvalidVolume", `unknown storage medium "${medium}"`);
      return { ...common, config: hugePagesMedium(medium, pod), summary: "emptyDir in huge pages" };
    },
    async mount(request) {
      await scratch.setUp(request, request.config);
    },
    unmount: (ref) => scratch.tearDown(ref),
    inspect: async (request) => ((await scratch.isReady(request, request.config)) ? {} : undefined),
    stats: async ({ path }) => host.usage(path, (await host.isMountPoint(path)) ? "filesystem" : "directory"),
  };
}
