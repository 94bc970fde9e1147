import type { Objects, Tokens } from "../../lib/kubernetes/objects.ts";
import type { Host } from "../host/host.ts";
import { type Attachment, type MountRequest, sourceOf, type VolumePlugin } from "../plugin.ts";
import { Attacher } from "./attacher.ts";
import { type CsiVolume, describeVolume } from "./describe.ts";
import { TOKENS_KEY } from "./driver.ts";
import type { CsiDrivers } from "./drivers.ts";
import { findDevices, identify } from "./identify.ts";
import { NodeCalls } from "./node.ts";
import { attachmentName, CsiPaths, PLUGIN } from "./paths.ts";

const FIRST_REPUBLISH_MS = 1000;

export interface CsiParts {
  host: Host;
  drivers: CsiDrivers;
  objects: Objects;
  nodeName: string;
  /** The longest time between two publishes of a volume whose driver has `requiresRepublish`. */
  republishMs: number;
  /** Unset on a standalone node. */
  cluster?: {
    tokens: Tokens;
    /** The publish context in a VolumeAttachment. Throws unless it says that the volume is attached. */
    attachment(name: string, signal: AbortSignal): Promise<Attachment>;
  };
}

export function csi({ host, drivers, objects, nodeName, republishMs, cluster }: CsiParts): VolumePlugin<CsiVolume> {
  const { layout } = host;
  const paths = new CsiPaths(layout);
  const node = new NodeCalls(host, drivers, paths, nodeName);
  const attacher = new Attacher(drivers, objects);
  /** The pause before each republished volume's next publish. It starts short, as a new pod's syncs do in the kubelet. */
  const pauses = new Map<string, number>();

  function nextPublish({ config, path }: MountRequest<CsiVolume>): { refreshAt?: number } {
    if (!config.republish) return {};
    const pause = Math.min(pauses.get(path) ?? FIRST_REPUBLISH_MS, republishMs);
    pauses.set(path, pause * 2);
    return { refreshAt: Date.now() + pause };
  }

  async function tokensFor(
    { config, pod }: MountRequest<CsiVolume>,
    signal: AbortSignal,
  ): Promise<Record<string, string>> {
    if (!cluster || config.tokenRequests.length === 0) return {};
    const tokens = config.tokenRequests.map(async ({ audience, expirationSeconds }) => {
      const { token, expiresAt } = await cluster.tokens({ pod, audience, expirationSeconds }, signal);
      return [audience, { token, expirationTimestamp: new Date(expiresAt).toISOString().replace(/\.\d+Z$/, "Z") }];
    });
    return { [TOKENS_KEY]: JSON.stringify(Object.fromEntries(await Promise.all(tokens))) };
  }

  const attached: VolumePlugin<CsiVolume>["attached"] = async ({ config }, _devicePath, signal) =>
    (await cluster?.attachment(attachmentName(config.id, config.driver, nodeName), signal)) ?? {};

  return {
    name: PLUGIN,
    supports: (spec) => sourceOf(spec, "csi") !== undefined,
    describe: (spec, pod, known) => describeVolume(spec, pod, known, { layout, paths, standalone: !cluster }),
    attach(request, signal) {
      if (cluster)
        throw new Error("in a cluster only the controller attaches CSI volumes: set --enable-controller-attach-detach");
      return attacher.attach(request, signal);
    },
    attachmentInDoubt: (config) => (cluster ? undefined : attacher.inDoubt(config)),
    attached,
    detach: async (ref, signal) => (cluster ? undefined : attacher.detach(ref, signal)),
    mountDevice: (request, signal) => node.stage(request, signal),
    unmountDevice: (ref, signal) => node.unstage(ref, signal),
    async mount(request, signal) {
      await node.publish(request, await tokensFor(request, signal), signal);
      return nextPublish(request);
    },
    async unmount(ref, signal) {
      await node.unpublish(ref, signal);
      pauses.delete(ref.path);
    },
    expand: (request, { to }, signal) => node.expand(request, to, signal),
    stats: (ref, signal) => node.stats(ref, signal),
    async inspect(request) {
      attacher.remember(request.config);
      return request.refresh ? nextPublish(request) : undefined;
    },
    identify: (place, table) => identify(place, table, layout, paths),
    findDevices: () => findDevices(paths),
  };
}
