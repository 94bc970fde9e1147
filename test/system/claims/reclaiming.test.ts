import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { failure, worksThenFails } from "../../csi-driver/driver.ts";
import { test } from "../../harness/fixtures.ts";
import { claim, pod, uses } from "../../harness/objects.ts";
import { claimIn, loop, onLoop, prune, release } from "../../harness/storage/claims.ts";
import { suite } from "../../harness/suite.ts";
import { list, put, read, sh, until } from "../../harness/util.ts";

const recordOf = (node, name) => join(node.root, "volumelet/claims", `default_${name}.json`);
const ephemeral = { ephemeral: { volumeClaimTemplate: { spec: onLoop("").spec } } };

suite("what is not deleted", ["loop"], () => {
  test("a directory that a class names, and that the claim never got", async ({ csi: node, driver }) => {
    driver.faults.CreateVolume = worksThenFails("INTERNAL");
    node.write("data", loop({ parameters: { subDir: "photos" } }), onLoop("data"));
    await node.problem("CreateFailed");
    node.write("data", claim("data"));
    await claimIn(node, "data", "Bound");
    driver.faults = {};
    await release(node, "data");
    const { done, outcome } = (await prune(node)).data;
    expect([done, driver.requests("DeleteVolume")]).toEqual([true, []]);
    expect(outcome).toContain("may be older than the claim");
  });

  test("a volume whose class was changed to Retain, and then left with the claim", async ({ csi: node, driver }) => {
    node.write("data", loop(), onLoop("data"));
    await claimIn(node, "data", "Bound");
    node.write("data", loop({ reclaimPolicy: "Retain" }), onLoop("data"));
    await node.catchUp();
    await release(node, "data");
    await node.restart("SIGTERM");
    expect([(await prune(node)).data.action, driver.volumes.size]).toEqual(["keep", 1]);
    node.write("class", loop());
    await until(async () => (await prune(node)).data.done);
  });

  test("a volume that a pod of the original has, by a copy of the root", async ({ csi: node, makeNode, driver }) => {
    driver.addVolume("one");
    driver.faults.CreateVolume = () => ({ volume: { volumeId: "one" } });
    node.write("data", loop(), onLoop("data"), onLoop("twin"));
    for (const name of ["data", "twin"]) await claimIn(node, name, "Bound");
    const copy = makeNode({ flags: [`--csi-endpoint=${driver.socket}`] });
    sh('cp -a "$1" "$2"', node.root, copy.root);
    const web = await node.run(pod("web", { data: uses("data") }));
    await copy.start();
    await claimIn(copy, "data", "Released");
    expect((await prune(copy)).data.error).toContain(`it is still mounted at ${web.path("data")}`);
    expect(driver.requests("DeleteVolume")).toEqual([]);
  });

  test("a CSI volume, until a damaged record is restored or removed", async ({ csi: node, driver }) => {
    node.write("others", loop(), onLoop("restored"), onLoop("removed"));
    node.write("data", onLoop("data"));
    for (const name of ["data", "removed"]) await claimIn(node, name, "Bound");
    const { volume } = await claimIn(node, "restored", "Bound");
    await release(node, "data");
    await node.stop();
    const whole = read(recordOf(node, "restored"));
    for (const name of ["restored", "removed"]) put(recordOf(node, name), "{");
    await node.start();
    expect((await prune(node)).data.outcome).toMatch(/^kept: the record .* is damaged/);
    expect(driver.volumes.size).toBe(3);

    expect((await node.problem("RecordDamaged")).message).toContain("restart the agent");
    put(recordOf(node, "restored"), whole);
    rmSync(recordOf(node, "removed"));
    await node.restart();
    expect((await claimIn(node, "restored", "Bound")).volume).toBe(volume);
    await claimIn(node, "removed", "Bound");
    expect((await prune(node)).data.done).toBe(true);
  });
});

suite("an ephemeral volume that is half deleted", ["loop"], () => {
  test("is replaced when its pod comes back", async ({ csi: node, driver }) => {
    node.write("class", loop());
    const first = await node.run(pod("web", { data: ephemeral }));
    put(first.path("data", "file"), "old");
    driver.faults.DeleteVolume = () => Promise.reject(failure("INTERNAL", "no"));
    await node.delete(first);
    await until(() => driver.requests("DeleteVolume").length > 0);
    node.write("web", pod("web", { data: ephemeral }));
    await node.problem("DeleteFailed");
    driver.faults = {};
    const second = await node.pod("web");
    expect([second.uid, driver.volumes.size]).toEqual([first.uid, 1]);
    expect(list(second.path("data"))).not.toContain("file");
  });
});
