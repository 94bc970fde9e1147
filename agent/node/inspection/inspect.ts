import { silentLog } from "../../../lib/log.ts";
import { Layout } from "../../../plugins/host/layout.ts";
import type { Config } from "../../config/settings.ts";
import { snapshot } from "../../sources/manifests/snapshot.ts";
import type { Update } from "../../sources/source.ts";
import { assemble, type NodeOptions } from "../assembly/parts.ts";
import { adoptStaticPods } from "../modes/adopt-static-pods.ts";
import { type Inspection, PATIENCE_MS } from "./inspection.ts";
import { readClusterOrGoOn } from "./read-cluster.ts";
import { readRuntime } from "./read-runtime.ts";

/** The manifests at `paths`, and at the configured URL. */
export function readManifests(config: Config, paths: string[]): Promise<Update> {
  const url = config.manifestUrl ? { url: config.manifestUrl, headers: config.manifestUrlHeaders } : undefined;
  return snapshot(paths, url, new Layout(config.rootDir));
}

export interface InspectOptions extends Pick<NodeOptions, "plugins"> {
  askFlexDrivers?: boolean;
  /** A plan means nothing without the cluster's pods. A status still does. */
  withoutCluster?: "fail" | "go on";
}

/** Runs `use` on the node as it is, with these objects. */
export async function inspect<T>(
  config: Config,
  update: Update,
  use: (node: Inspection) => Promise<T>,
  { plugins, askFlexDrivers, withoutCluster = "fail" }: InspectOptions = {},
): Promise<T> {
  // A look must not wait long for a mount that is dead.
  const impatient = { ...config, operationTimeoutMs: Math.min(config.operationTimeoutMs, PATIENCE_MS) };
  const node: Inspection = await assemble(impatient, { log: silentLog, readOnly: true, plugins });
  const stop = new AbortController();
  try {
    if (askFlexDrivers) await node.flex.watch(stop.signal);
    const { cluster, store, found } = node;
    if (cluster && withoutCluster === "go on") await readClusterOrGoOn(node, cluster);
    else if (cluster) store.apply(cluster.source.name, await cluster.look(node.handshake));
    else store.apply("manifests", update);
    await readRuntime(node);
    if (cluster) {
      adoptStaticPods(cluster.staticPods, node.runtime?.statics, found);
      store.apply("manifests", cluster.staticPods.translate(update));
    }
    return await use(node);
  } finally {
    stop.abort();
    node.cluster?.stop();
    await node.claims?.stop();
    node.host.close();
  }
}
