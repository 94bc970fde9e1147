import { existsSync, mkdirSync, rmdirSync } from "node:fs";
import { expect, onTestFinished } from "vitest";
import { DRIVER } from "../../csi-driver/driver.ts";
import { test } from "../../harness/fixtures.ts";
import { csiPair, pod, uses } from "../../harness/objects.ts";
import { failing, unpublishWith, user } from "../../harness/storage/csi.ts";
import { deadMount } from "../../harness/storage/fuse.ts";
import { suite } from "../../harness/suite.ts";
import { Daemon, directoryWith, list, mountAt, put, read, sh, until } from "../../harness/util.ts";

suite("CSI errors", ["loop"], () => {
  test("a call that may have taken effect is undone, and a refusal is not", async ({ csi: node, driver }) => {
    const statuses = [
      "CANCELLED",
      "DEADLINE_EXCEEDED",
      "UNAVAILABLE",
      "RESOURCE_EXHAUSTED",
      "ABORTED",
      "INTERNAL",
      "INVALID_ARGUMENT",
    ];
    const names = statuses.map((status) => status.toLowerCase().replace("_", "-"));
    driver.faults.NodeStageVolume = ({ volumeId }) =>
      failing(statuses[names.indexOf(volumeId)], `words on ${volumeId}`)();
    node.write(
      "web",
      names.flatMap((name) => csiPair(driver, name)),
      pod("web", Object.fromEntries(names.map((name) => [name, uses(name)]))),
    );
    const { problems } = await node.pod("web", (it) => it.problems.length === names.length);
    expect(problems[0].message).toBe(`${DRIVER} answered NodeStageVolume with CANCELLED: words on cancelled`);

    node.remove("web");
    await node.clean();
    expect(
      driver
        .requests("NodeUnstageVolume")
        .map(({ volumeId }) => volumeId)
        .sort(),
    ).toEqual(names.slice(0, 6).sort());
    expect(list(node.root, "plugins/kubernetes.io/csi", DRIVER)).toEqual([]);
  });

  test("an unpublish that is only reported deletes nothing", async ({ csi: node, driver }) => {
    const web = await node.run(csiPair(driver, "disk"), user("web"));
    put(web.path("data", "file"), "precious");
    driver.faults.NodeUnpublishVolume = () => ({});
    node.remove("web");
    await node.problem("StillMounted");
    expect([read(web.path("data", "file")), driver.requests("NodeUnstageVolume")]).toEqual(["precious", []]);
    driver.faults = {};
    await node.clean();
  });

  test("a missing secret and a wrong volume mode are named, and other pods go on", async ({ csi: node, driver }) => {
    node.write(
      "locked",
      csiPair(driver, "locked", { csi: { nodeStageSecretRef: { name: "key", namespace: "vault" } } }),
      user("locked", "locked"),
    );
    node.write("raw", csiPair(driver, "raw", { volumeMode: "Block" }), user("raw", "raw"));
    await node.run(csiPair(driver, "disk"), user("web"));
    expect((await node.problem("SecretNotFound")).pod).toBe("default/locked");
    expect((await node.problem("VolumeModeMismatch")).message).toContain("volumeDevices");
  });
});

suite("what a CSI driver's answer is worth", ["loop", "fuse", "containerd"], () => {
  test.for(["umount", "umount -R", "umount -l"])(
    "with %s and no staging, a disk that is bound elsewhere stays attached across a restart",
    async (command, { makeNode, driver }) => {
      driver.can.delete("stage");
      unpublishWith(driver, command);
      const node = await makeNode({ flags: [`--csi-endpoint=${driver.socket}`] }).start();
      node.write("disk", csiPair(driver, "disk"));
      const web = await node.run(user("web"));
      const backup = directoryWith();
      sh('mount --bind "$1" "$2"', web.path("data"), backup);
      await node.delete(web);
      await node.restart();
      await node.problem("MountedElsewhere");
      expect(driver.requests("ControllerUnpublishVolume")).toEqual([]);
      sh('umount "$1"', backup);
      await node.clean();
    },
  );

  test("a bare target gives a note, is asked for again if deleted, and loses no file", async ({
    makeNode,
    runtime,
    driver,
  }) => {
    driver.faults.NodePublishVolume = ({ targetPath }) => {
      mkdirSync(targetPath, { recursive: true });
    };
    driver.faults.NodeUnpublishVolume = () => ({});
    const node = await makeNode({ runtime, flags: [`--csi-endpoint=${driver.socket}`] }).start();
    const web = await node.run(csiPair(driver, "disk"), user("web"));
    expect(web.volumes[0].notes.map(({ reason }) => reason)).toEqual(["NothingMounted"]);
    rmdirSync(web.path("data"));
    await runtime.cri.StopContainer({ containerId: (await runtime.running("web")).id, timeout: 0 });
    await until(() => existsSync(web.path("data")));
    expect(driver.requests("NodePublishVolume")).toHaveLength(2);
    put(web.path("data", "file"), "precious");
    await node.delete(web);
    const [kept] = list(node.root, "volumelet/lost+found");
    expect(read(node.root, "volumelet/lost+found", kept, "file")).toBe("precious");
  });

  test("a mount that stays in the driver's namespace is no volume", async ({ csi: node, driver }) => {
    let inside;
    driver.faults.NodePublishVolume = async ({ targetPath }) => {
      const script = 'mkdir "$0"; mount -t tmpfs tmpfs "$0"; echo mounted; exec sleep 600';
      inside ??= new Daemon("unshare", ["--mount", "sh", "-c", script, targetPath]);
      await until(() => inside.log.includes("mounted"));
    };
    onTestFinished(() => inside?.stop());
    node.write("web", csiPair(driver, "disk"), user("web"));
    expect((await node.problem("NothingPublished")).message).toContain("Bidirectional");
  });

  test("a mount that is dead again after a publish is not done", async ({ makeNode, driver }) => {
    const flags = [`--csi-endpoint=${driver.socket}`, "--volume-stats-agg-period=200ms"];
    const node = await makeNode({ flags }).start();
    const web = await node.run(csiPair(driver, "disk"), user("web"));
    driver.faults.NodePublishVolume = ({ targetPath }) => {
      deadMount(targetPath)();
    };
    await node.stop();
    sh('umount "$1"', web.path("data"));
    await node.start();
    expect((await node.problem("MountDead")).message).toContain("was mounted again");
    driver.faults = {};
    await node.pod("web");
    expect(mountAt(web.path("data")).type).toBe("ext4");
  });
});
