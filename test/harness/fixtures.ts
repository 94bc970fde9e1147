import { test as base, expect } from "vitest";
import { LoopDriver } from "../csi-driver/driver.ts";
import { Node } from "./node.ts";
import { Containerd } from "./runtime/containerd.ts";

/** Gives a test nodes, stops them afterwards, and shows their logs if it fails. */
async function withNodes({ task }, use) {
  const nodes = [];
  await use((options) => {
    nodes.push(new Node(options));
    return nodes.at(-1);
  });
  for (const node of nodes) {
    if (task.result?.state === "fail")
      console.log(node.log.slice(-2500), JSON.stringify((await node.status().catch(() => ({}))).problems));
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
  /** The test driver, listening. The test fails if a call to it broke the spec's order. */
  // biome-ignore lint/correctness/noEmptyPattern: as above
  driver: async ({}, use) => {
    const driver = new LoopDriver();
    driver.stop = await driver.listen();
    await use(driver);
    driver.stop();
    expect(driver.violations).toEqual([]);
  },
  /** A running agent with the test driver, and no containers. */
  csi: async ({ makeNode, driver }, use) => use(await makeNode({ flags: [`--csi-endpoint=${driver.socket}`] }).start()),
  /** A running agent on containerd. */
  live: async ({ makeNode, runtime }, use) => use(await makeNode({ runtime }).start()),
});
