import { test as base } from "../fixtures.ts";
import { startAttacher } from "./attacher.ts";
import { Cluster } from "./cluster.ts";

let shared;
let serial = 0;

export const test = base.extend({
  /** One control plane for the whole file. Certificates that it signs last 20 s. */
  // biome-ignore lint/correctness/noEmptyPattern: vitest reads a fixture's needs from this pattern
  cluster: async ({}, use) => {
    shared ??= Cluster.start({ controllerFlags: ["--cluster-signing-duration=20s"] });
    await use(await shared);
  },
  /** Makes a node of the cluster, with a name of its own, that has not been started. */
  member: async ({ cluster, makeNode }, use) => {
    const names = [];
    await use(({ address, config, ...options } = {}) => {
      const node = makeNode(options);
      node.name = `node-${++serial}`;
      node.flags = [...cluster.flagsFor(node.name, node, { address, config }), ...(options.flags ?? [])];
      names.push(node.name);
      return node;
    });
    for (const name of names)
      await cluster.request("PATCH", `/api/v1/nodes/${name}`, { spec: { unschedulable: true } });
  },
  /** Gives a node the test driver, with its registrar and its attacher. */
  plug: async ({ cluster, driver }, use) => {
    const stops = [startAttacher(cluster, driver)];
    await use(async (node, pid) => {
      const socket = `${node.directory}/csi.sock`;
      stops.push(
        await driver.listen(socket, { nodeId: node.name, pid }),
        (await driver.register(node.root, { socket })).stop,
      );
    });
    for (const stop of stops) await stop();
  },
});
