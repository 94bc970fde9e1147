import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { claim, manifest, persistentVolume, pod, storageClass, uses } from "../../harness/objects.ts";
import { claimIn, claimsOf, release } from "../../harness/storage/claims.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, list, put, read, until } from "../../harness/util.ts";

suite("claims with no driver", ["mounts"], () => {
  const user = pod("web", { data: uses("data") });

  test("a bare claim just works, and only prune deletes its data, after asking", async ({ node }) => {
    const first = await node.run(claim("data"), user);
    put(first.path("data", "file"), "precious");
    const [volume] = list(node.root, "volumelet/volumes");
    const file = join(node.root, "volumelet/volumes", volume, "file");
    expect((await node.cli(["prune", "--yes"])).stdout).toBe("No claim is released.\n");

    await node.delete(first);
    await node.clean();
    expect((await node.cli(["prune", "--dry-run"])).stdout).toMatch(
      /default\/data +pvc-\S+ +64Mi +Delete +would delete/,
    );
    expect(await node.cli(["prune"], { input: "n\n" })).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("Prune 1 claim?"),
    });
    node.write("typo", "kind: [");
    await node.problem("ParseError");
    expect(await node.cli(["prune", "--yes"])).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("cannot be read"),
    });
    expect(read(file)).toBe("precious");

    await node.stop();
    node.remove("typo");
    expect([
      (await node.cli(["prune"], { input: "y\n" })).status,
      existsSync(file),
      list(node.root, "volumelet/claims"),
    ]).toEqual([0, false, []]);
  });

  test("prune keeps what is retained, what a pod still has, and what volumelet did not make", async ({ node }) => {
    const mine = directoryWith({ file: "mine" });
    node.write(
      "storage",
      storageClass("keep", "volumelet/local", { reclaimPolicy: "Retain" }),
      persistentVolume("mine", {
        local: { path: mine },
        storageClassName: "manual",
        persistentVolumeReclaimPolicy: "Delete",
      }),
    );
    node.write(
      "claims",
      claim("data"),
      claim("retained", { storageClassName: "keep" }),
      claim("static", { storageClassName: "manual" }),
    );
    await node.run(user);
    node.remove("claims");
    await until(
      async () => Object.values(await claimsOf(node)).filter(({ state }) => state === "Released").length === 3,
    );

    const { claims } = JSON.parse((await node.cli(["prune", "--yes", "-o", "json"])).stdout);
    expect(claims.map(({ action }) => action)).toEqual(["keep", "keep", "keep"]);
    expect([list(node.root, "volumelet/volumes").length, read(mine, "file")]).toEqual([2, "mine"]);
  });

  test("a binding survives a restart and a better volume, and a released volume goes to no other claim", async ({
    node,
  }) => {
    const volume = (name, storage) =>
      persistentVolume(name, { local: { path: directoryWith() }, storageClassName: "manual", capacity: { storage } });
    node.write("volumes", volume("huge", "1Ti"), volume("fitting", "1Gi"), volume("tiny", "1Mi"));
    node.write("data", claim("data", { storageClassName: "manual" }));
    await until(async () => (await claimsOf(node)).data?.volume === "fitting");

    await node.stop();
    node.write("better", volume("better", "64Mi"));
    await node.start();
    expect((await claimsOf(node)).data.volume).toBe("fitting");
    node.remove("data");
    node.write("other", claim("other", { storageClassName: "manual", size: "1Gi" }));
    await until(async () => (await claimsOf(node)).other?.volume === "huge");
  });

  test("a claim is not given an empty directory while its volume's file has a typo, or its record is damaged", async ({
    node,
  }) => {
    const mine = persistentVolume("mine", { local: { path: directoryWith({ file: "mine" }) } });
    node.write("volume", `${manifest(mine)}}`);
    await node.problem("ParseError");
    node.write("web", claim("data"), user);
    expect((await node.problem("ClaimNotBound")).message).toContain("volume.yaml");
    node.write("volume", mine);
    expect(read((await node.pod("web")).path("data", "file"))).toBe("mine");

    await node.stop();
    writeFileSync(join(node.root, "volumelet/claims/default_data.json"), "");
    await node.start();
    await node.problem("RecordDamaged");
    expect(list(node.root, "volumelet/volumes")).toEqual([]);
  });
});

suite("the size of a claim", ["mounts"], () => {
  test("status tells of one that is lowered or exceeded, and prune has today's", async ({ makeNode }) => {
    const node = await makeNode({ flags: ["--volume-stats-agg-period=200ms"] }).start();
    node.write("data", claim("data", { size: "1Mi" }));
    const web = await node.run(pod("web", { data: uses("data") }));
    node.write("data", claim("data", { size: "2Mi" }));
    await until(async () => (await claimIn(node, "data", "Bound")).capacity === "2Mi");
    node.write("data", claim("data", { size: "1Mi" }));
    put(web.path("data", "file"), Buffer.alloc(3 << 20, 1));
    await until(async () => (await node.status()).notes.length === 2);
    const { notes, claims, pods, problems } = await node.status();
    expect(notes.map(({ reason }) => reason).sort()).toEqual(["ClaimNotShrunk", "ClaimOverSize"]);
    expect([claims[0].usage.capacityBytes, pods[0].volumes[0].usage.capacityBytes]).toEqual([2 << 20, 2 << 20]);
    expect([Math.floor(claims[0].usage.usedBytes / 2 ** 20), problems]).toEqual([3, []]);

    await node.delete(web);
    await node.clean();
    await release(node, "data");
    expect((await node.cli(["prune", "--dry-run"])).stdout).toMatch(/ 2Mi +Delete +would delete\n$/);
  });
});
