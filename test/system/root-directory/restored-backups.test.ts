import { rmdirSync } from "node:fs";
import { expect, onTestFinished } from "vitest";
import { failure, LoopDriver } from "../../csi-driver/driver.ts";
import { STATE_FILE } from "../../csi-driver/node-calls.ts";
import { test } from "../../harness/fixtures.ts";
import { csiPair, pod, uses } from "../../harness/objects.ts";
import { keptFiles } from "../../harness/storage/volumes.ts";
import { suite } from "../../harness/suite.ts";
import { mountsUnder, put, read, sh, until } from "../../harness/util.ts";

suite("a root that is restored from a backup of live CSI mounts", ["loop"], () => {
  /** Leaves a stopped node whose target and staging directory hold copies of the volume's file, and no mounts. */
  async function restored(makeNode, habits) {
    const driver = new LoopDriver({ habits });
    onTestFinished(await driver.listen());
    const node = await makeNode({ flags: [`--csi-endpoint=${driver.socket}`] }).start();
    const web = await node.run(csiPair(driver, "data"), pod("web", { data: uses("data") }));
    put(web.path("data", "file"), "copy\n");
    await node.stop();
    for (const { at } of mountsUnder(node.root)) sh('umount "$1"; echo copy > "$1/file"', at);
    return { node, driver };
  }

  test.for([
    ["is still wanted", []],
    ["has gone", []],
    ["is still wanted", ["stagingState"]],
    ["has gone", ["stagingState"]],
  ])(
    "the copies go to lost+found, if the pod %s and the driver has the habits %j",
    async ([fate, habits], { makeNode }) => {
      const { node, driver } = await restored(makeNode, habits);
      // As most drivers do, it removes the mount point that it has staged on.
      driver.faults.NodeUnstageVolume = async ({ stagingTargetPath }, proceed) => {
        const response = await proceed();
        rmdirSync(stagingTargetPath);
        return response;
      };
      if (fate === "has gone") node.remove("web");
      await node.start();
      if (fate === "is still wanted") await node.delete(await node.pod("web"));
      await node.clean();
      expect(keptFiles(node, "file")).toBe("copy\ncopy");
      expect(keptFiles(node, STATE_FILE)).toBe("");
      expect(driver.violations).toEqual([]);
    },
  );

  test("a driver's own file in the staging path stays, even if it complains of that path", async ({ makeNode }) => {
    const { node, driver } = await restored(makeNode, ["stagingState"]);
    driver.faults.NodeUnstageVolume = ({ stagingTargetPath }) => {
      throw failure("INTERNAL", `cannot unstage ${stagingTargetPath}: directory not empty`);
    };
    node.remove("web");
    await node.start();
    await until(() => driver.requests("NodeUnstageVolume").length > 1);
    const [{ stagingTargetPath }] = driver.requests("NodeUnstageVolume");
    expect(read(stagingTargetPath, STATE_FILE)).toContain("/dev/loop");

    delete driver.faults.NodeUnstageVolume;
    await node.clean();
    expect(driver.violations).toEqual([]);
  });
});
