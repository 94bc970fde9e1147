// Plays the cases of docs/fields.md that need a cluster.
import { beforeAll } from "vitest";
import { Cluster } from "../../harness/cluster/cluster.ts";
import { suite } from "../../harness/suite.ts";
import { IN_A_CLUSTER } from "./cases/cluster.ts";
import { play } from "./harness/stage.ts";

suite("fields, in a cluster", ["kubernetes", "containerd"], () => {
  const world = { nodes: [] };
  beforeAll(async () => {
    world.cluster = await Cluster.start();
  });
  play(IN_A_CLUSTER, world);
});
