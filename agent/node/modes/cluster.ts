import type { Cluster } from "../../cluster/cluster.ts";
import type { Source } from "../../sources/source.ts";
import { adoptStaticPods } from "./adopt-static-pods.ts";
import type { Role, RunningNode } from "./role.ts";

async function startStaticPods(
  { store, found, engine }: RunningNode,
  { staticPods }: Cluster,
  manifests: Source[],
): Promise<void> {
  // Reading the manifests overwrites the memory of which version of each static pod ran last.
  await staticPods.saved();
  if (found.size > 0 && manifests.length > 0)
    adoptStaticPods(staticPods, await engine?.runtime.staticSandboxes(), found);
  await Promise.all(
    manifests.map((source) => source.start((update) => store.applyInTurns(source.name, staticPods.translate(update)))),
  );
}

export function joinCluster(node: RunningNode, cluster: Cluster): Role {
  const { source } = cluster;
  node.reporter.clusterEvents = cluster.events;
  const membership = cluster.join({ ...node, runtime: node.engine?.runtime });
  return {
    startSources: (manifests) =>
      Promise.all([
        startStaticPods(node, cluster, manifests),
        source.start((update) => node.store.apply(source.name, update)),
      ]),
    podsStarted: () => {},
    services: membership.services,
    announce: membership.announce,
    driversChanged: membership.driversChanged,
    claims: () => [],
    problems: membership.problems,
    finish: async () => {},
    disconnect: () => cluster.stop(),
  };
}
