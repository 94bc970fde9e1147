// A volume's whole life with a driver that has each habit of real ones.
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { HABITS, LoopDriver } from "../../csi-driver/driver.ts";
import { runInPod } from "../../csi-driver/pod.ts";
import { loopDevicesOf } from "../../harness/isolation/isolation.ts";
import { Node } from "../../harness/node.ts";
import { csiPair, pod, uses } from "../../harness/objects.ts";
import { Containerd } from "../../harness/runtime/containerd.ts";
import { suite } from "../../harness/suite.ts";
import { list, mountsUnder, until } from "../../harness/util.ts";

suite("a driver with the habits of real ones", ["loop", "containerd"], () => {
  let runtime;
  beforeAll(async () => {
    runtime = await Containerd.start();
  });
  afterAll(() => runtime.removeAll());

  async function expectWholeLife(node, driver) {
    node.write("objects", csiPair(driver, "data"));
    const writer = await node.run(pod("writer", { data: uses("data") }));
    await runtime.exec("writer", "echo kept > /data/file");
    await node.delete(writer);
    await until(() => driver.log.at(-1) === "ControllerUnpublish");

    const reader = await node.run(pod("reader", { data: uses("data") }));
    expect(await runtime.exec("reader", "cat /data/file")).toBe("kept");
    await node.delete(reader);
    await until(() => list(node.root, "volumelet/devices").length === 0);
    expect(driver.violations).toEqual([]);
    expect(loopDevicesOf(driver.directory)).toEqual([]);
    expect(mountsUnder(join(node.root, "plugins"))).toEqual([]);
    expect(list(node.root, "plugins/kubernetes.io/csi", driver.name)).toEqual([]);
    expect(list(node.root, "volumelet/lost+found")).toEqual([]);
  }

  test.each(HABITS)("%s: data outlives its pod, and nothing is left", async (habit) => {
    const driver = new LoopDriver({ habits: [habit] });
    onTestFinished(await driver.listen());
    const node = await new Node({ runtime, flags: [`--csi-endpoint=${driver.socket}`] }).start();
    onTestFinished(() => node.stop());
    await expectWholeLife(node, driver);
  });

  test("in a pod: data outlives its pod, and nothing is left", async () => {
    const driver = new LoopDriver();
    const node = await new Node({ runtime }).start();
    onTestFinished(() => node.stop());
    onTestFinished(await runInPod(driver, node));
    await expectWholeLife(node, driver);
  });
});
