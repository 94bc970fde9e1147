import { rmSync } from "node:fs";
import { expect } from "vitest";
import { failure, worksThenFails } from "../../csi-driver/driver.ts";
import { test } from "../../harness/fixtures.ts";
import { claim } from "../../harness/objects.ts";
import { claimIn, loop, namesAskedFor, onLoop, prune, release, sizes } from "../../harness/storage/claims.ts";
import { failing } from "../../harness/storage/csi.ts";
import { suite } from "../../harness/suite.ts";
import { list, until } from "../../harness/util.ts";

suite("a CreateVolume that fails", ["loop"], () => {
  test("keeps one name, across restarts too", async ({ csi: node, driver }) => {
    driver.faults.CreateVolume = worksThenFails("INTERNAL", 4);
    node.write("data", loop(), onLoop("data"));
    await node.problem("CreateFailed");
    await node.restart();
    await claimIn(node, "data", "Bound");
    expect([namesAskedFor(driver).size, sizes(driver)]).toEqual([1, [16]]);
  });

  test("follows an edit of the claim or its class, under the same name", async ({ csi: node, driver }) => {
    driver.faults.CreateVolume = ({ capacityRange, parameters }, proceed) => {
      if (parameters.teir) throw failure("INVALID_ARGUMENT", "what is teir");
      if (capacityRange.requiredBytes > 2 ** 30) throw failure("RESOURCE_EXHAUSTED", "too large");
      return proceed();
    };
    node.write("class", loop({ parameters: { teir: "gold" } }));
    node.write("data", onLoop("data", { size: "100Gi" }));
    await node.problem("CreateFailed");
    node.write("class", loop({ parameters: { tier: "gold" } }));
    await until(async () => (await node.problem("CreateFailed")).message.includes("too large"));
    node.write("data", onLoop("data", { size: "1Gi" }));
    const { capacity, notes } = await claimIn(node, "data", "Bound");
    expect([capacity, notes, namesAskedFor(driver).size, sizes(driver)]).toEqual(["1Gi", undefined, 1, [1024]]);
  });

  test("leaks no disk that was made at the old size", async ({ csi: node, driver }) => {
    driver.faults.CreateVolume = worksThenFails("INTERNAL");
    node.write("data", loop(), onLoop("data", { size: "32Mi" }));
    await node.problem("CreateFailed");
    await node.stop();
    driver.faults = {};
    node.write("data", loop(), onLoop("data"));
    await node.start();
    await claimIn(node, "data", "Bound");
    expect([namesAskedFor(driver).size, sizes(driver)]).toEqual([1, [16]]);
  });

  test("remembers a disk of a class that the claim has left, until prune", async ({ csi: node, driver }) => {
    driver.faults.CreateVolume = worksThenFails("INTERNAL");
    node.write("data", loop(), onLoop("data"));
    await node.problem("CreateFailed");
    node.write("data", claim("data"));
    expect((await claimIn(node, "data", "Bound")).notes).toMatchObject([{ reason: "VolumeMayBeLeft" }]);
    driver.faults = {};
    await release(node, "data");
    expect((await prune(node)).data).toMatchObject({ done: true, outcome: "deleted" });
    expect([sizes(driver), list(node.root, "volumelet/volumes")]).toEqual([[], []]);
  });

  test.for([
    ["RESOURCE_EXHAUSTED", "Delete"],
    ["PERMISSION_DENIED", "Delete"],
    ["INTERNAL", "Retain"],
  ])("with %s does not hold up prune, under %s", async ([status, reclaimPolicy], { csi: node, driver }) => {
    driver.faults.CreateVolume = failing(status);
    node.write("data", loop({ reclaimPolicy }), onLoop("data"));
    await node.problem("CreateFailed");
    await release(node, "data");
    expect([(await prune(node)).data.done, list(node.root, "volumelet/claims")]).toEqual([true, []]);
  });

  test("for good, and may have made a disk, is forgotten only on the user's word", async ({ csi: node, driver }) => {
    driver.faults.CreateVolume = failing("INTERNAL");
    node.write("data", loop(), onLoop("data"));
    await node.problem("CreateFailed");
    await release(node, "data");
    rmSync(/by removing (.*)/.exec((await prune(node)).data.error)[1]);
    expect([await prune(node), (await node.status()).claims]).toEqual([{}, []]);
  });
});
