import type { V1CSINode, V1CSINodeDriver } from "@kubernetes/client-node";
import { Limiter } from "../../../lib/async/limiter.ts";
import type { NodeService } from "../../../plugins/csi/driver.ts";
import { type Api, unlessStatus } from "../api/api.ts";
import type { NodeKeeper } from "./keeper.ts";
import type { Node } from "./node.ts";

const CSI_NODES = "/apis/storage.k8s.io/v1/csinodes";
const NODE_IDS = "csi.volume.kubernetes.io/nodeid";

function entryFor(name: string, { id, topology, maxVolumes }: NodeService): V1CSINodeDriver {
  const allocatable = maxVolumes > 0 ? { count: Math.min(maxVolumes, 2 ** 31 - 1) } : undefined;
  return { name, nodeID: id, topologyKeys: Object.keys(topology).sort(), allocatable };
}

const same = (a: V1CSINodeDriver, b: V1CSINodeDriver): boolean =>
  a.name === b.name &&
  a.nodeID === b.nodeID &&
  a.allocatable?.count === b.allocatable?.count &&
  String(a.topologyKeys ?? []) === String(b.topologyKeys ?? []);

/** What the Node lacks of the drivers' topology labels and of their IDs for it, if anything. */
function nodePatch(
  { metadata }: Node,
  services: Map<string, NodeService>,
  drivers: V1CSINodeDriver[],
): object | undefined {
  const labels: Record<string, string> = {};
  for (const { topology } of services.values()) Object.assign(labels, topology);
  const ids =
    drivers.length > 0
      ? JSON.stringify(Object.fromEntries(drivers.map(({ name, nodeID }) => [name, nodeID])))
      : undefined;
  const labelled = Object.entries(labels).every(([key, value]) => metadata.labels?.[key] === value);
  if (labelled && ids === metadata.annotations?.[NODE_IDS]) return undefined;
  return { metadata: { labels, annotations: { [NODE_IDS]: ids ?? null } } };
}

/** Tells the cluster's controllers and its scheduler which CSI drivers the node has. */
export class CsiNode {
  readonly #api: Api;
  readonly #keeper: NodeKeeper;
  readonly #turn = new Limiter(1);

  constructor(api: Api, keeper: NodeKeeper) {
    this.#api = api;
    this.#keeper = keeper;
  }

  /** Lists these drivers, and takes out those that have `gone`. Others stay: they may not have registered again yet. */
  publish(services: Map<string, NodeService>, gone: (driver: string) => boolean): Promise<void> {
    return this.#turn.run(async () => {
      const api = this.#api;
      const { node, owner, path } = this.#keeper;
      if (!node || !owner) throw new Error("the node is not registered yet");
      const own = [...services].map(([name, service]) => entryFor(name, service));
      const at = `${CSI_NODES}/${owner.name}`;
      const metadata = { name: owner.name, ownerReferences: [owner] };
      const stored =
        (await api.get<V1CSINode>(at).catch(unlessStatus(404))) ??
        (await api.post<V1CSINode>(CSI_NODES, { metadata, spec: { drivers: [] } }));
      const old = stored.spec.drivers ?? [];
      const kept = old.filter((it) => (services.has(it.name) ? own.some((other) => same(it, other)) : !gone(it.name)));
      const drivers = [...kept, ...own.filter((it) => !kept.some(({ name }) => name === it.name))];

      const patch = nodePatch(node, services, drivers);
      if (patch) await api.patch(path, patch);
      // An entry cannot be changed, only taken out and put in again.
      if (kept.length < old.length) await api.patch(at, { spec: { drivers: kept } });
      if (drivers.length > kept.length || stored.metadata?.ownerReferences?.[0]?.uid !== owner.uid)
        await api.patch(at, { metadata, spec: { drivers } });
    });
  }
}
