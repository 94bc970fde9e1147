// The ways in which drivers mount, unmount and recover, and mounts that others make inside their volumes.
import { existsSync, mkdirSync, realpathSync, rmdirSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { failure, LoopDriver } from "../csi-driver/driver.ts";
import { SUBMOUNT } from "../csi-driver/node-calls.ts";
import { runInPod } from "../csi-driver/pod.ts";
import { test } from "../harness/fixtures.ts";
import { FAIL, installFlex, PLAIN, SUCCEED } from "../harness/flex.ts";
import { deadMount } from "../harness/fuse.ts";
import { loopDevice } from "../harness/loop.ts";
import { csiPair, pod, uses } from "../harness/objects.ts";
import { suite } from "../harness/suite.ts";
import { Daemon, directoryWith, list, mountAt, put, read, sh, until } from "../harness/util.ts";

const user = (name, more = {}) => pod(name, { data: uses("disk") }, more);
const flexUser = (name, driver) => pod(name, { data: { flexVolume: { driver } } });
const failsAgain = (node, name) =>
  node.pod(name, ({ volumes }) => volumes.some(({ problem }) => problem?.attempts > 1));
const stagedPath = async (node) => (await node.status()).volumes[0].path;
const mountInside = (path) => sh('mkdir "$1"; mount -t tmpfs stray "$1"; printf precious > "$1/file"', path);

/** Has the driver unpublish with this command. */
function unpublishWith(driver, command) {
  driver.faults.NodeUnpublishVolume = ({ targetPath }, proceed) => {
    sh(`${command} "$1"`, targetPath);
    return proceed();
  };
}

/** A node whose root is a symlink, and whose driver runs in a pod. */
async function withDriverInPod(makeNode, runtime, driver) {
  const node = makeNode({ runtime, flags: ["--volume-stats-agg-period=200ms"] });
  symlinkSync(directoryWith(), node.root);
  await node.start();
  onTestFinished(await runInPod(driver, node));
  return node;
}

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

suite("what a driver's answer is worth", ["loop", "fuse", "containerd"], () => {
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
    driver.faults.NodePublishVolume = ({ targetPath }) => void mkdirSync(targetPath, { recursive: true });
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
    driver.faults.NodePublishVolume = ({ targetPath }) => void deadMount(targetPath)();
    await node.stop();
    sh('umount "$1"', web.path("data"));
    await node.start();
    expect((await node.problem("MountDead")).message).toContain("was mounted again");
    driver.faults = {};
    await node.pod("web");
    expect(mountAt(web.path("data")).type).toBe("ext4");
  });

  test("a flexVolume driver that goes after a failed mount is asked to unmount when it is back", async ({ node }) => {
    const cases = `${PLAIN}\nmount) touch "$2/state"; ${FAIL};;\nunmount) rm "$2/state"; ${SUCCEED};;`;
    const calls = installFlex(node, "test/half", cases);
    node.write("web", flexUser("web", "test/half"));
    await node.problem("FlexCallFailed");
    rmSync(join(node.drivers, "test~half"), { recursive: true });
    await node.pod("web", ({ problems }) => problems.some(({ reason }) => reason !== "FlexCallFailed"));
    node.remove("web");
    installFlex(node, "test/half", cases);
    await node.clean();
    expect([calls().at(-1)[0], list(node.root, "volumelet/lost+found")]).toEqual(["unmount", []]);
  });

  test("a flexVolume that is a directory of a disk which stays mounted is detached", async ({ node }) => {
    const device = loopDevice();
    const pool = directoryWith();
    sh('mkfs.ext4 -q "$1"; mount "$1" "$2"; mkdir "$2/part"', device, pool);
    const attach = `attach) echo '{"status":"Success","device":"${device}"}';;`;
    const mount = `mountdevice) mount --bind ${pool}/part "$2"; ${SUCCEED};;`;
    const calls = installFlex(node, "test/pool", `init|detach) ${SUCCEED};;\n${attach}\n${mount}`);
    await node.delete(await node.run(flexUser("web", "test/pool")));
    await node.clean();
    expect(calls().at(-1)[0]).toBe("detach");
  });
});

suite("a driver in a pod, with the root behind a symlink", ["loop", "fuse", "containerd"], () => {
  test("a mount that a pod left in its volume holds nothing up", async ({ makeNode, runtime }) => {
    const driver = new LoopDriver();
    const node = await withDriverInPod(makeNode, runtime, driver);
    node.write("disk", csiPair(driver, "disk"));
    const volumeMounts = [{ name: "data", mountPath: "/data", mountPropagation: "Bidirectional" }];
    const web = await node.run(user("web", { main: { volumeMounts, securityContext: { privileged: true } } }));
    await runtime.exec("web", "mkdir /data/stray; mount -t tmpfs stray /data/stray");
    expect(mountAt(realpathSync(web.path("data", "stray"))).type).toBe("tmpfs");
    await node.delete(web);
    await until(() => driver.log.at(-1) === "ControllerUnpublish");
    expect(driver.violations).toEqual([]);
  });

  test("a pod that shares such a mount keeps it, and both go in the end", async ({ makeNode, runtime }) => {
    const driver = new LoopDriver();
    const node = await withDriverInPod(makeNode, runtime, driver);
    node.write("disk", csiPair(driver, "disk"));
    const [leaving, staying] = await Promise.all(["leaving", "staying"].map((name) => node.run(user(name))));
    mountInside(leaving.path("data", "stray"));
    node.remove("leaving");
    await failsAgain(node, "leaving");
    expect(read(staying.path("data", "stray/file"))).toBe("precious");
    node.remove("staying");
    await until(() => driver.log.at(-1) === "ControllerUnpublish");
    expect(driver.violations).toEqual([]);
  });

  test("a new pod has a dead staged mount replaced, and a running pod keeps its own", async ({ makeNode, runtime }) => {
    const driver = new LoopDriver();
    const node = await withDriverInPod(makeNode, runtime, driver);
    node.write("disk", csiPair(driver, "disk"));
    const main = { volumeMounts: [{ name: "data", mountPath: "/data", mountPropagation: "HostToContainer" }] };
    const web = await node.run(user("web", { main }));
    put(web.path("data", "file"), "precious");
    const staging = await stagedPath(node);
    const target = realpathSync(web.path("data"));
    deadMount(staging)();
    await node.problem("MountDead");
    const dead = mountAt(target);

    await node.run(user("next"));
    expect(await runtime.exec("next", "cat /data/file")).toBe("precious");
    expect(mountAt(target)).toEqual(dead);
    sh('mount --bind "$1" "$2"', staging, target);
    expect(await runtime.exec("web", "cat /data/file")).toBe("precious");
  });

  test("a recovery by unmounting and mounting is not mounted over", async ({ makeNode, runtime }) => {
    const driver = new LoopDriver();
    const node = await withDriverInPod(makeNode, runtime, driver);
    const web = await node.run(csiPair(driver, "disk"), user("web"));
    put(web.path("data", "file"), "precious");
    const target = realpathSync(web.path("data"));
    deadMount(target)();
    await node.problem("MountDead");
    await node.stop("SIGKILL");
    const staging = driver.requests("NodeStageVolume")[0].stagingTargetPath;
    sh('umount -c "$2"; umount "$2"; mount --bind "$1" "$2"', staging, target);
    await node.start();
    await node.pod("web");
    expect([read(target, "file"), driver.requests("NodePublishVolume").length]).toEqual(["precious", 1]);
  });

  test("a recovery reaches two pods, and a failed unpublish of one leaves the other's", async ({
    makeNode,
    runtime,
  }) => {
    const driver = new LoopDriver();
    const node = await withDriverInPod(makeNode, runtime, driver);
    node.write("disk", csiPair(driver, "disk"));
    const main = { volumeMounts: [{ name: "data", mountPath: "/data", mountPropagation: "HostToContainer" }] };
    const [leaving] = await Promise.all(["leaving", "staying"].map((name) => node.run(user(name, { main }))));
    deadMount(await stagedPath(node))();
    await node.problem("MountDead");
    await node.restart();
    await node.problem("MountDead");
    sh('mount --bind "$1" "$2"', directoryWith({ file: "recovered" }), leaving.path("data"));
    driver.faults.NodeUnpublishVolume = () => Promise.reject(failure("INTERNAL", "no"));
    node.remove("leaving");
    await failsAgain(node, "leaving");
    expect(await runtime.exec("staying", "cat /data/file")).toBe("recovered");
  });
});
