import { existsSync, mkdirSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { claim, pod, uses } from "../../harness/objects.ts";
import { OLD_MANIFESTS, OLD_ROOT, relocate, unpackOldRoot } from "../../harness/storage/old-root.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, list, put, read, sh, until } from "../../harness/util.ts";

const NEW_ROOT = "/var/lib/moved";
const claimOf = async (node, name) => (await node.status()).claims.find((it) => it.claim === `default/${name}`);
const pruned = async (node) => JSON.parse((await node.cli(["prune", "--yes", "-o", "json"])).stdout).claims;

suite("a root directory of format 1", ["loop"], () => {
  test.for([
    ["in place", () => OLD_ROOT],
    ["moved", () => renameSync(OLD_ROOT, NEW_ROOT) ?? NEW_ROOT],
    ["under another name", () => symlinkSync(OLD_ROOT, NEW_ROOT) ?? NEW_ROOT],
    ["copied exactly", () => sh('cp -a "$1" "$2"; echo "$2"', OLD_ROOT, NEW_ROOT)],
  ])("opens whole, %s", async ([, place], { makeNode, driver }) => {
    const facts = unpackOldRoot();
    for (const { id, size, name } of facts.disks) driver.addVolume(id, size, name);
    const node = relocate(makeNode({ flags: [`--csi-endpoint=${driver.socket}`] }), place(), OLD_MANIFESTS);
    await node.start();

    const web = await node.pod("web");
    for (const name of ["data", "static", "scratch", "ephemeral", "settings", "key"])
      expect(read(web.path(name, "file"))).toBe(name);
    expect(read((await node.pod("db-0")).path("data", "file"))).toBe("db");
    await node.pod("attached");
    await until(async () => (await claimOf(node, "half")).state === "Bound");
    const { pods, claims, problems } = await node.status();
    expect(Object.fromEntries(pods.map((it) => [it.pod, it.uid]))).toEqual(facts.pods);
    expect(Object.fromEntries(claims.map((it) => [it.claim, it.volume]))).toEqual(facts.claims);
    expect(problems).toEqual([]);

    // What was half done is finished by the very same request, and what was bound keeps its type.
    expect(driver.requests("CreateVolume")).toEqual([facts.unfinished]);
    expect(driver.requests("NodeStageVolume").map((it) => it.volumeCapability.mount.fsType)).toEqual([""]);

    const volumes = join(node.root, "volumelet/volumes");
    put(web.path("data", "new"), "written");
    expect(read(volumes, facts.claims["default/data"], "new")).toBe("written");
    expect(read(volumes, facts.claims["default/released"], "file")).toBe("released");
    expect(await pruned(node)).toMatchObject([{ claim: "default/released", done: true }]);
    expect(list(volumes)).not.toContain(facts.claims["default/released"]);
    expect(sh('cat "$1"/volumelet/claims/*', node.root)).not.toMatch(/\/var\/lib\/(kubelet|moved)/);
  });

  /** A copy of the root, on a node without the CSI driver. `at` gives a claim's two places. */
  function copied(makeNode) {
    const facts = unpackOldRoot();
    sh('cp -a "$1" "$2"', OLD_ROOT, NEW_ROOT);
    const node = relocate(makeNode(), NEW_ROOT, OLD_MANIFESTS);
    const at = (name) =>
      [OLD_ROOT, NEW_ROOT].map((root) => join(root, "volumelet/volumes", facts.claims[`default/${name}`]));
    return { node, at };
  }

  const empty = (directory) => rmSync(join(directory, "file"));
  const remove = (directory) => rmSync(directory, { recursive: true });

  test.for([
    ["the old place was written to", (old) => put(join(old, "file"), "DATA"), "ClaimDataInDoubt"],
    ["the new place was written to", (_old, own) => put(join(own, "more"), ""), "ClaimDataInDoubt"],
    ["the old place is empty", empty, "ClaimDataInDoubt"],
    ["the new place is empty", (_old, own) => empty(own), "ClaimDataInDoubt"],
    ["the old place is mounted", (old) => sh('mount --bind "$1" "$2"', old, directoryWith()), "ClaimDataInDoubt"],
    ["the new place is missing", (_old, own) => remove(own), "ClaimDataElsewhere"],
  ])(
    "when %s, both are reported, no pod gets either, and prune keeps both",
    async ([, change, reason], { makeNode, onTestFinished }) => {
      const { node, at } = copied(makeNode);
      change(...at("data"));
      change(...at("released"));
      onTestFinished(() =>
        sh("for at in $(awk '$4 ~ /pvc-/ { print $5 }' /proc/self/mountinfo); do umount -l $at || :; done"),
      );
      const contents = () => [...at("data"), ...at("released")].map((path) => list(path));
      const before = contents();
      await node.start();

      const web = await node.pod("web", (it) => it.problems.some((problem) => problem.reason === reason));
      for (const path of at("data")) expect(web.problems[0].message).toContain(path);
      expect(web.volumes.find(({ name }) => name === "data").state).not.toBe("mounted");
      expect((await pruned(node)).find((it) => it.claim === "default/released")).toMatchObject({ action: "keep" });
      await node.restart();
      expect((await claimOf(node, "released")).problem.reason).toBe(reason);
      expect(contents()).toEqual(before);
    },
  );

  test("the doubt ends, without a restart, when the old place is taken away", async ({ makeNode }) => {
    const { node, at } = copied(makeNode);
    const [old, own] = at("data");
    put(join(old, "file"), "later");
    for (const path of at("released")) remove(path);
    await node.start();
    await node.problem("ClaimDataInDoubt");

    remove(own);
    renameSync(old, own);
    expect(read((await node.pod("web")).path("data", "file"))).toBe("later");
    await node.stop();
    mkdirSync(old);
    await node.start();
    expect((await claimOf(node, "data")).problem).toBeUndefined();

    expect((await claimOf(node, "released")).problem.reason).toBe("ClaimDataMissing");
    expect((await pruned(node)).find((it) => it.claim === "default/released")).toMatchObject({ done: true });
  });
});

suite("a root directory of this release", ["mounts"], () => {
  async function stoppedWithData(node) {
    const web = await node.run(claim("data"), pod("web", { data: uses("data") }));
    put(web.path("data", "file"), "first");
    await node.delete(web);
    await node.clean();
    await node.stop();
    return join("volumelet/volumes", list(node.root, "volumelet/volumes")[0]);
  }

  test("a copy has claims of its own", async ({ node }) => {
    const volume = await stoppedWithData(node);
    const original = node.root;
    sh('cp -a "$1" "$1-copy"', original);
    put(join(original, volume, "file"), "original");
    await relocate(node, `${original}-copy`).start();
    const web = await node.run(claim("data"), pod("web", { data: uses("data") }));
    expect(read(web.path("data", "file"))).toBe("first");
    await node.delete(web);
    await node.clean();
    expect(await pruned(node)).toMatchObject([{ done: true }]);
    expect([existsSync(join(node.root, volume)), read(original, volume, "file")]).toEqual([false, "original"]);
  });

  test("prune follows no symlink out of the root", async ({ node }) => {
    const volume = await stoppedWithData(node);
    sh('mv "$1"/volumelet/volumes "$1-disk"; ln -s "$1-disk" "$1"/volumelet/volumes', node.root);
    expect(await pruned(node)).toMatchObject([{ action: "keep", outcome: expect.stringContaining("outside") }]);
    expect(read(node.root, volume, "file")).toBe("first");
  });
});
