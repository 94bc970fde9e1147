import { expect } from "vitest";
import { DRIVER, worksThenFails } from "../../csi-driver/driver.ts";
import { test } from "../../harness/fixtures.ts";
import { storageClass } from "../../harness/objects.ts";
import { claimIn, loop, onLoop, prune, release } from "../../harness/storage/claims.ts";
import { suite } from "../../harness/suite.ts";
import { list } from "../../harness/util.ts";

const cloneOf = (name, more) => onLoop("clone", { dataSource: { kind: "PersistentVolumeClaim", name }, ...more });

suite("a clone", ["loop"], () => {
  test("has the filesystem type of its source", async ({ csi: node, driver }) => {
    const xfs = storageClass("xfs", DRIVER, { parameters: { "csi.storage.k8s.io/fstype": "xfs" } });
    node.write("data", loop(), xfs, onLoop("source", { storageClassName: "xfs" }), cloneOf("source"));
    await claimIn(node, "clone", "Bound");
    expect(driver.requests("CreateVolume").map((it) => it.volumeCapabilities[0].mount.fsType)).toEqual(["xfs", "xfs"]);
  });

  test("that is unfinished keeps its source, and is not left behind by it", async ({ csi: node, driver }) => {
    node.write("class", loop());
    node.write("source", onLoop("source"));
    await claimIn(node, "source", "Bound");
    driver.faults.CreateVolume = worksThenFails("INTERNAL");
    node.write("clone", cloneOf("source"));
    await node.problem("CreateFailed");
    await release(node, "source");
    expect((await prune(node)).source.outcome).toBe("kept: claim default/clone is being cloned from it");
    await release(node, "clone");
    driver.faults = {};
    await prune(node);
    await prune(node);
    expect([driver.volumes.size, list(node.root, "volumelet/claims")]).toEqual([0, []]);
  });
});
