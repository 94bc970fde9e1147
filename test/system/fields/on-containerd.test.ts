// Plays the cases of docs/fields.md that need no cluster.
import { afterAll, beforeAll } from "vitest";
import { Containerd } from "../../harness/runtime/containerd.ts";
import { suite } from "../../harness/suite.ts";
import { STANDALONE } from "./cases/all.ts";
import { play } from "./harness/stage.ts";

suite("fields, on containerd", ["containerd", "loop"], () => {
  const world = { nodes: [] };
  beforeAll(async () => {
    world.runtime = await Containerd.start();
  });
  afterAll(async () => {
    for (const node of world.nodes) await node.stop("SIGKILL");
    await world.runtime.removeAll();
  });
  play(STANDALONE, world);
});
