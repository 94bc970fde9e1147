// Reading what a node has written to the API server.
import { until } from "../util.ts";

export const HASH = "kubernetes.io/config.hash";

/** Like `until`, at a pace that spares the API server. */
export const soon = (condition) => until(condition, { everyMs: 100 });

/** The messages of an object's events with this reason. */
export const eventsOf = async (cluster, name, reason) =>
  (await cluster.get(`events?fieldSelector=involvedObject.name=${name},reason=${reason}`)).items.map(
    (it) => it.message,
  );

export const inUse = async (cluster, node) => (await cluster.node(node.name)).status.volumesInUse ?? [];
