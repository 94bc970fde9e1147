import { test as base } from "vitest";
import { Containerd } from "./containerd.js";
import { Node } from "./node.js";

/** Gives a test nodes, stops them afterwards, and shows their logs if it fails. */
async function withNodes({ task }, use) {
  const nodes = [];
  await use((options) => {
    nodes.push(new Node(options));
    return nodes.at(-1);
  });
  for (const node of nodes) {
    if (task.result?.state === "fail")
      console.log(node.log.slice(-6000), JSON.stringify((await node.status().catch(() => ({}))).problems));
    await node.stop("SIGKILL");
  }
  for (const runtime of new Set(nodes.flatMap((node) => node.runtime ?? []))) await runtime.removeAll().catch(() => {});
}

let shared;

export const test = base.extend({
  /** Makes a node that has not been started. */
  makeNode: withNodes,
  /** A running agent that manages volumes and starts no containers. */
  node: async ({ makeNode }, use) => use(await makeNode().start()),
  /** One containerd for the whole file. */
  // biome-ignore lint/correctness/noEmptyPattern: vitest reads a fixture's needs from this pattern
  runtime: async ({}, use) => {
    shared ??= Containerd.start();
    await use(await shared);
  },
  /** A running agent on containerd. */
  live: async ({ makeNode, runtime }, use) => use(await makeNode({ runtime }).start()),
});
