import { expect } from "vitest";
import { worksThenFails } from "../../csi-driver/driver.ts";
import { test } from "../../harness/fixtures.ts";
import { csiPair, pod, uses } from "../../harness/objects.ts";
import { claimIn, loop, onLoop, sizes } from "../../harness/storage/claims.ts";
import { failing } from "../../harness/storage/csi.ts";
import { suite } from "../../harness/suite.ts";
import { until } from "../../harness/util.ts";

suite("attaching", ["loop"], () => {
  const attached = (driver) => driver.volumes.get("data").attachedTo !== undefined;

  test("an attach that answered INTERNAL is undone, though a later one was refused", async ({ csi: node, driver }) => {
    driver.faults.ControllerPublishVolume = worksThenFails("INTERNAL");
    node.write("web", csiPair(driver, "data"), pod("web", { data: uses("data") }));
    await node.problem("ControllerPublishFailed");
    driver.faults.ControllerPublishVolume = failing("PERMISSION_DENIED");
    await until(async () => (await node.problem("ControllerPublishFailed")).message.includes("PERMISSION_DENIED"));
    expect(attached(driver)).toBe(true);
    node.remove("web");
    await node.clean();
    expect(attached(driver)).toBe(false);
  });

  test("a detach is not done while the driver says NOT_FOUND, or its controller is away", async ({
    csi: node,
    driver,
  }) => {
    const web = await node.run(csiPair(driver, "data"), pod("web", { data: uses("data") }));
    driver.faults.ControllerUnpublishVolume = failing("NOT_FOUND");
    await node.delete(web);
    await node.problem("ControllerUnpublishFailed");

    await node.stop();
    driver.faults = { GetPluginCapabilities: () => ({}) };
    await node.start();
    await until(async () => (await node.problem("DriverNotRegistered")).message.includes("not here to detach it"));
    driver.faults = {};
    await node.restart();
    await node.clean();
    expect(attached(driver)).toBe(false);
  });
});

suite("a controller that comes late", ["loop"], () => {
  async function startWithoutController(node, driver) {
    await node.stop();
    driver.faults = { GetPluginCapabilities: () => ({}) };
    await node.start();
  }

  test("still attaches the volume", async ({ csi: node, driver }) => {
    await startWithoutController(node, driver);
    driver.faults.NodeStageVolume = failing("INTERNAL");
    node.write("web", csiPair(driver, "data"), pod("web", { data: uses("data") }));
    await node.problem("NodeStageFailed");
    await node.stop();
    driver.faults = {};
    await node.start();
    await until(() => driver.log.length > 0 || driver.violations.length > 0);
    expect(driver.log[0]).toBe("ControllerPublish");
    await node.pod("web");
  });

  test("still undoes an attach that ended in doubt", async ({ csi: node, driver }) => {
    const says = (words) => until(async () => (await node.problem("DriverNotRegistered")).message.includes(words));
    driver.faults.ControllerPublishVolume = worksThenFails("INTERNAL");
    node.write("web", csiPair(driver, "data"), pod("web", { data: uses("data") }));
    await node.problem("ControllerPublishFailed");
    await startWithoutController(node, driver);
    await says("not here to attach it again");
    node.remove("web");
    await says("may have attached the volume, and is not here to detach it");
    driver.faults = {};
    await node.restart();
    await node.clean();
    expect(driver.volumes.get("data").attachedTo).toBeUndefined();
  });

  test("still grows the volume", async ({ csi: node, driver }) => {
    node.write("data", loop(), onLoop("data"));
    await claimIn(node, "data", "Bound");
    await startWithoutController(node, driver);
    node.write("data", loop(), onLoop("data", { size: "32Mi" }));
    expect((await node.problem("DriverNotRegistered")).message).toContain("not here to grow it");
    driver.faults = {};
    await node.restart();
    await until(() => sizes(driver)[0] === 32);
  });
});
