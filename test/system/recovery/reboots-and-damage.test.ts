import { existsSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { loopDevicesOf } from "../../harness/isolation/isolation.ts";
import { csiPair, pod, uses } from "../../harness/objects.ts";
import { failing, user } from "../../harness/storage/csi.ts";
import { suite } from "../../harness/suite.ts";
import { list, mountAt, mountsUnder, put, read, sh, until } from "../../harness/util.ts";

const forgetRecords = (node) => sh('rm -rf "$1"/volumelet/pods/*/volumes "$1"/volumelet/devices', node.root);

/** Drops the mounts and keeps the directories. */
async function reboot(node) {
  await node.stop("SIGKILL");
  for (const { at } of mountsUnder(node.root).reverse()) sh('umount "$1" 2>/dev/null || true', at);
}

suite("reboots, damaged files and calls that fail", ["loop"], () => {
  test("after a reboot a volume is staged and published again, and a pod that has gone is removed (kubernetes#117513, #105536)", async ({
    csi: node,
    driver,
  }) => {
    const web = await node.run(csiPair(driver, "disk"), user("web"));
    const gone = await node.run(csiPair(driver, "other"), user("gone", "other"));
    put(web.path("data", "file"), "precious");
    await reboot(node);
    node.remove("gone");
    await node.start();
    expect(read((await node.pod("web")).path("data", "file"))).toBe("precious");
    await until(() => !existsSync(gone.directory) && !driver.volumes.get("other").device);
  });

  test("an unstage that timed out is staged again for a new pod, and finished by the next start (kubernetes#86360, #139660)", async ({
    csi: node,
    driver,
  }) => {
    node.write("disk", csiPair(driver, "disk"));
    driver.faults.NodeUnstageVolume = (_request, proceed) => proceed().then(failing("DEADLINE_EXCEEDED"));
    await node.delete(await node.run(user("first")));
    await node.problem("NodeUnstageFailed");
    const second = await node.run(user("second"));
    expect(driver.log.slice(-2)).toEqual(["NodeStage", "NodePublish"]);

    // The unstage may come before the pod's directory has gone, and the agent must live until it has.
    const deleted = Promise.resolve().then(() => node.delete(second));
    driver.faults.NodeUnstageVolume = () => deleted.then(() => node.stop()).then(failing("ABORTED"));
    await deleted;
    await until(() => !node.daemon.running);
    driver.faults = {};
    await node.start();
    await node.clean();
    expect(driver.log.slice(-2)).toEqual(["NodeUnstage", "ControllerUnpublish"]);
  });

  test("a pod may have one claim twice, and two volumes may have one handle (kubernetes#127004)", async ({
    csi: node,
    driver,
  }) => {
    const pairs = [csiPair(driver, "disk"), csiPair(driver, "alias", { csi: { volumeHandle: "disk" } })].flat();
    const web = await node.run(pairs, pod("web", { a: uses("disk"), b: uses("disk"), c: uses("alias") }));
    put(web.path("a", "file"), "shared");
    expect([
      read(web.path("b", "file")),
      read(web.path("c", "file")),
      driver.requests("NodeStageVolume").length,
    ]).toEqual(["shared", "shared", 1]);
    await node.delete(web);
    await node.clean();
  });

  test.for([
    ["empty", ": >", false],
    ["missing", "rm", false],
    ["empty, as are volumelet's own records", ": >", true],
  ])(
    "teardown survives a vol_data.json that is %s (kubernetes#108217, #101911)",
    async ([, damage, recordsToo], { csi: node, driver }) => {
      const web = await node.run(csiPair(driver, "disk"), user("web"));
      await node.stop("SIGKILL");
      sh(`${damage} "$1"`, web.path("data", "../vol_data.json"));
      if (recordsToo) forgetRecords(node);
      node.remove("web");
      await node.start();
      await node.clean();
      await until(() => !driver.volumes.get("disk").device);
      expect(driver.log.slice(-3)).toEqual(["NodeUnpublish", "NodeUnstage", "ControllerUnpublish"]);
    },
  );

  test("a raw block volume that cannot be mapped after a reboot is torn down, with the kubelet's loop device (kubernetes#122211)", async ({
    csi: node,
    driver,
  }) => {
    const main = { volumeMounts: [], volumeDevices: [{ name: "data", devicePath: "/dev/data" }] };
    const web = await node.run(
      csiPair(driver, "raw", { volumeMode: "Block" }),
      pod("web", { data: uses("raw") }, { main }),
    );
    await reboot(node);
    sh(
      'truncate -s 1M "$1"; losetup --find "$1"; : > "$1"',
      join(node.root, "plugins/kubernetes.io/csi/volumeDevices/raw/dev", web.uid),
    );
    driver.faults.NodePublishVolume = failing("INTERNAL");
    await node.start();
    await node.problem("NodePublishFailed");
    node.remove("web");
    await node.clean();
    expect([
      loopDevicesOf(node.directory),
      loopDevicesOf(driver.directory),
      list(node.root, "volumelet/lost+found"),
    ]).toEqual([[], [], []]);
  });

  test("40 pods churn on one claim while calls fail, and each that remains gets it (kubernetes#109047)", async ({
    csi: node,
    driver,
  }) => {
    const dice = fc.sample(fc.nat(5), { seed: 1, numRuns: 150, unbiased: true });
    const flaky = (_request, proceed) =>
      [failing("INTERNAL"), () => proceed().then(failing("DEADLINE_EXCEEDED"))][dice.pop()]?.() ?? proceed();
    for (const method of ["NodeStage", "NodePublish", "NodeUnpublish", "NodeUnstage"])
      driver.faults[`${method}Volume`] = flaky;
    node.write("disk", csiPair(driver, "disk"));
    for (let index = 0; index < 40; index++) {
      node.write(`pod-${index}`, user(`pod-${index}`));
      if (index % 4 === 3)
        await node
          .pod(`pod-${index}`, () => true)
          .then(() => node.remove(`pod-${index - 1}`, `pod-${index - 2}`, `pod-${index - 3}`));
    }
    await until(() => list(node.root, "pods").length === 10, { timeoutMs: 90_000 });
    for (let index = 3; index < 40; index += 4)
      expect(mountAt((await node.pod(`pod-${index}`)).path("data")).type).toBe("ext4");
  });
});
