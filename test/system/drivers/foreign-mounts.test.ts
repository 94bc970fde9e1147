import { join } from "node:path";
import { expect } from "vitest";
import { SUBMOUNT } from "../../csi-driver/node-calls.ts";
import { test } from "../../harness/fixtures.ts";
import { boundPair, csiPair } from "../../harness/objects.ts";
import { failsAgain, mountInside, unpublishWith, user } from "../../harness/storage/csi.ts";
import { FAIL, flexUser, installFlex, LOOP_FLEX, PLAIN, SUCCEED } from "../../harness/storage/flex.ts";
import { loopDevice } from "../../harness/storage/loop.ts";
import { suite } from "../../harness/suite.ts";
import { Daemon, directoryWith, mountsUnder, put, read, sh, until } from "../../harness/util.ts";

/** A process with a private copy of the node's mounts, in which `command` has run. */
async function inOwnNamespace(command) {
  const daemon = new Daemon("unshare", ["--mount", "sh", "-c", `${command} && echo ready && exec sleep 600`]);
  await until(() => daemon.log.includes("ready"));
  return daemon;
}

suite("a staged filesystem that is mounted elsewhere", ["loop"], () => {
  const sources = {
    CSI: (_node, driver) => csiPair(driver, "disk"),
    "CSI, staged below the path": (_node, driver) => {
      driver.habits.add("stagingState");
      return csiPair(driver, "disk");
    },
    flexVolume: (node) => {
      installFlex(node, "test/loop", `*) exec ${LOOP_FLEX} "$@";;`);
      const options = { image: join(node.directory, "disk.img") };
      return boundPair("disk", { flexVolume: { driver: "test/loop", options } });
    },
    local: () => boundPair("disk", { local: { path: loopDevice() } }),
  };

  test.for(Object.keys(sources))("%s: it stays, and explain names the mount", async (kind, { csi: node, driver }) => {
    node.write("disk", sources[kind](node, driver));
    const web = await node.run(user("web"));
    const backup = directoryWith();
    sh('mkdir "$1/part"; mount --bind "$1/part" "$2"', web.path("data"), backup);
    await node.delete(web);
    await node.problem("MountedElsewhere");
    expect(mountsUnder(join(node.root, "plugins"))).toHaveLength(1);
    expect((await node.cli(["explain", "web"])).stdout).toContain(`umount ${backup}`);
    sh('umount "$1"', backup);
    await node.clean();
  });

  test("the disk of a driver that does not stage is not detached either", async ({ makeNode, driver }) => {
    driver.can.delete("stage");
    const node = await makeNode({ flags: [`--csi-endpoint=${driver.socket}`] }).start();
    const web = await node.run(csiPair(driver, "disk"), user("web"));
    const backup = directoryWith();
    sh('mount --bind "$1" "$2"', web.path("data"), backup);
    await node.delete(web);
    expect((await node.problem("MountedElsewhere")).message).toContain(backup);
    expect(driver.requests("ControllerUnpublishVolume")).toEqual([]);
    sh('umount "$1"', backup);
    await node.clean();
  });

  test("a flexVolume's disk is not detached while another mount namespace has it", async ({ node }) => {
    node.write("disk", sources.flexVolume(node));
    const web = await node.run(user("web"));
    const backup = await inOwnNamespace(`mount --bind ${web.path("data")} ${directoryWith()}`);
    await node.delete(web);
    await node.problem("DeviceInUse");
    expect(read(node.directory, "loop.calls")).not.toContain("detach");
    await backup.stop();
    await node.clean();
  });

  test.for(["stages", "does not stage"])(
    "the disk of a CSI driver that %s waits for a mount in another namespace, but not for a copy of the node's mounts",
    async (habit, { makeNode, driver }) => {
      if (habit === "does not stage") driver.can.delete("stage");
      const node = await makeNode({ flags: [`--csi-endpoint=${driver.socket}`] }).start();
      const web = await node.run(csiPair(driver, "disk"), user("web"));
      const bystander = await inOwnNamespace(`mount --rbind ${node.root} ${directoryWith()}`);
      const backup = await inOwnNamespace(`mount --bind ${web.path("data")} ${directoryWith()}`);
      await node.delete(web);
      await node.problem("DeviceInUse");
      await node.restart();
      await node.problem("DeviceInUse");
      expect(driver.requests("ControllerUnpublishVolume")).toEqual([]);
      await backup.stop();
      await node.clean();
      await bystander.stop();
    },
  );

  test("what it was staged from, another volume on it, and a second view of the root hold nothing up", async ({
    csi: node,
    driver,
  }) => {
    const share = directoryWith();
    sh('mount -t tmpfs share "$1"; mount --rbind "$2" "$3"', share, node.root, directoryWith());
    driver.faults.NodeStageVolume = ({ stagingTargetPath }, proceed) => {
      sh('mount --bind "$1" "$2"', share, stagingTargetPath);
      return proceed();
    };
    const first = await node.run(csiPair(driver, "one"), user("first", "one"));
    const main = { volumeMounts: [{ name: "data", mountPath: "/data", subPath: "part" }] };
    await node.run(csiPair(driver, "two"), user("second", "two", { main }));
    await node.delete(first);
    await until(() => driver.log.includes("ControllerUnpublish"));
    node.remove("second");
    await node.clean();
    expect(node.log).not.toContain("other references");
  });
});

suite("a mount that someone made inside a driver's volume", ["loop"], () => {
  test("it goes with the pod, and stays with another until that goes too", async ({ csi: node, driver }) => {
    node.write("disk", csiPair(driver, "disk"));
    const leaving = await node.run(user("leaving"));
    const staying = await node.run(user("staying"));
    mountInside(leaving.path("data", "stray"));
    await node.restart();
    await node.pod("leaving");
    await node.delete(leaving);
    expect(read(staying.path("data", "stray/file"))).toBe("precious");
    await node.delete(staying);
    await node.clean();
  });

  test("it stays on the directory that the driver bound", async ({ node }) => {
    const source = directoryWith();
    sh('mount -t tmpfs tmpfs "$1"; mount --make-shared "$1"', source);
    const unmount = `umount "$2" || { ${FAIL}; }; ${SUCCEED}`;
    installFlex(node, "test/bind", `${PLAIN}\nmount) mount --bind ${source} "$2"; ${SUCCEED};;\nunmount) ${unmount};;`);
    const web = await node.run(flexUser("web", "test/bind"));
    mountInside(join(source, "stray"));
    await node.delete(web);
    expect(read(source, "stray/file")).toBe("precious");
  });

  test("the driver's own stays, though its plain umount trips over it", async ({ csi: node, driver }) => {
    driver.habits.add("submounts");
    node.write("disk", csiPair(driver, "disk"));
    const pods = await Promise.all([node.run(user("leaving")), node.run(user("staying"))]);
    put(pods[1].path("data", SUBMOUNT, "file"), "precious");
    unpublishWith(driver, "umount");
    node.remove("leaving");
    await failsAgain(node, "leaving");
    await node.restart();
    await failsAgain(node, "leaving");
    expect(pods.map((it) => read(it.path("data", SUBMOUNT, "file")))).toEqual(["precious", "precious"]);
  });
});
