// What is said of claims while the manifests are not all known.
import { closeSync, openSync, writeSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { claim, pod, uses } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, until } from "../../harness/util.ts";

suite("claims while a manifest is unread", ["mounts"], () => {
  test("a plan calls a claim released only if every file could be read", async ({ node }) => {
    await node.run(claim("data"), pod("web", { data: uses("data") }));
    const notesFor = async (files) => (await node.plan(directoryWith(files))).notes.map(({ reason }) => reason);
    expect(await notesFor({})).toContain("Released");
    expect(await notesFor({ "web.yaml": "kind: [" })).not.toContain("Released");
  });

  test("prune says to try again while a file is being written, and blames no file", async ({ node }) => {
    const fd = openSync(join(node.manifests, "web.yaml"), "w");
    writeSync(fd, "apiVersion: v1\n");
    const { stderr } = await until(async () => {
      const result = await node.cli(["prune", "--dry-run"]);
      return result.status === 1 && result;
    });
    closeSync(fd);
    expect(stderr).toContain("still being read. Try again in a moment");
  });
});
