import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { worksThenFails } from "../../csi-driver/driver.ts";
import { STATE_FILE, SUBMOUNT } from "../../csi-driver/node-calls.ts";
import { test } from "../../harness/fixtures.ts";
import { loopDevicesOf } from "../../harness/isolation/isolation.ts";
import { csiPair } from "../../harness/objects.ts";
import { failing, failsAgain, stagedPath, user } from "../../harness/storage/csi.ts";
import { lostAndFound } from "../../harness/storage/volumes.ts";
import { suite } from "../../harness/suite.ts";
import { list, mountAt, mountsUnder, put, read } from "../../harness/util.ts";

suite("what a CSI driver made", ["loop"], () => {
  test("a failed unpublish leaves the submounts of both pods", async ({ csi: node, driver }) => {
    driver.habits.add("submounts");
    node.write("disk", csiPair(driver, "disk"));
    const [leaving, staying] = await Promise.all([node.run(user("leaving")), node.run(user("staying"))]);
    put(staying.path("data", SUBMOUNT, "file"), "precious");
    driver.faults.NodeUnpublishVolume = failing("INTERNAL");
    node.remove("leaving");
    const { problems } = await failsAgain(node, "leaving");
    expect(problems[0].message).toContain(`${leaving.path("data", SUBMOUNT)} is mounted inside the volume`);
    expect([leaving, staying].map((it) => read(it.path("data", SUBMOUNT, "file")))).toEqual(["precious", "precious"]);
    driver.faults = {};
    node.remove("staying");
    await node.clean();
  });

  test.for(["INTERNAL", "INVALID_ARGUMENT"])(
    "%s after a stage that timed out leaves its file and mount, across a restart, until it unstages",
    async (status, { csi: node, driver }) => {
      driver.habits.add("stagingState");
      driver.faults.NodeStageVolume = (request, proceed) => {
        driver.faults.NodeStageVolume = failing(status);
        return worksThenFails("DEADLINE_EXCEEDED")(request, proceed);
      };
      node.write("web", csiPair(driver, "disk"), user("web"));
      await failsAgain(node, "web");
      await node.restart();
      await failsAgain(node, "web");
      const staging = await stagedPath(node);
      expect([list(staging), mountsUnder(staging).length]).toEqual([["disk", STATE_FILE], 1]);
      expect(list(staging, "..")).toContain("vol_data.json");

      node.remove("web");
      await node.clean();
      expect([driver.log.slice(-2), lostAndFound(node)]).toEqual([["NodeUnstage", "ControllerUnpublish"], []]);
    },
  );

  test.for([
    ["ControllerPublishVolume", "INTERNAL", "ControllerUnpublish"],
    ["NodeStageVolume", "INTERNAL", "NodeUnstage"],
    ["NodeStageVolume", "FAILED_PRECONDITION", "NodeUnstage"],
    ["NodePublishVolume", "INTERNAL", "NodeUnpublish"],
    ["NodePublishVolume", "FAILED_PRECONDITION", "NodeUnpublish"],
  ])("%s does the work, answers %s, and is undone", async ([method, status, reverse], { csi: node, driver }) => {
    driver.habits.add("stagingState");
    driver.faults[method] = worksThenFails(status);
    node.write("web", csiPair(driver, "disk"), user("web"));
    await node.pod("web", ({ problems }) => problems.length > 0);
    node.remove("web");
    await node.clean();
    expect(driver.log).toContain(reverse);
    expect([loopDevicesOf(driver.directory), lostAndFound(node)]).toEqual([[], []]);
  });

  test("an unstage that is only reported leaves what is below the staging path, and the disk", async ({
    csi: node,
    driver,
  }) => {
    driver.habits.add("stagingState");
    const web = await node.run(csiPair(driver, "disk"), user("web"));
    const staging = await stagedPath(node);
    driver.faults.NodeUnstageVolume = failing("NOT_FOUND");
    await node.delete(web);
    expect((await node.problem("StillMounted")).message).toContain(join(staging, "disk"));
    expect([list(staging), driver.requests("ControllerUnpublishVolume")]).toEqual([["disk", STATE_FILE], []]);
    driver.faults = {};
    await node.clean();
  });

  test("a driver that no longer says that it stages is asked to unstage all the same", async ({
    csi: node,
    driver,
  }) => {
    driver.habits.add("stagingState");
    await node.run(csiPair(driver, "disk"), user("web"));
    await node.stop();
    driver.can.delete("stage");
    node.remove("web");
    await node.start();
    await node.clean();
    expect([driver.log.slice(-2), lostAndFound(node)]).toEqual([["NodeUnstage", "ControllerUnpublish"], []]);
  });

  test("a target that the driver did not make is not made for it", async ({ csi: node, driver }) => {
    driver.faults.NodePublishVolume = () => ({});
    node.write("web", csiPair(driver, "disk"), user("web"));
    await node.problem("NothingPublished");
    expect(existsSync(driver.requests("NodePublishVolume")[0].targetPath)).toBe(false);
    driver.faults = {};
    expect(mountAt((await node.pod("web")).path("data")).type).toBe("ext4");
  });
});
