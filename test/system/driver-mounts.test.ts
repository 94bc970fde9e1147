// What a driver made is the driver's, and a step counts as done, or as not done, only if that is so.
import { existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { failure, worksThenFails } from "../csi-driver/driver.ts";
import { STATE_FILE, SUBMOUNT } from "../csi-driver/node-calls.ts";
import { test } from "../harness/fixtures.ts";
import { FAIL, installFlex, PLAIN, SUCCEED } from "../harness/flex.ts";
import { deadMount } from "../harness/fuse.ts";
import { loopDevicesOf } from "../harness/isolation.ts";
import { loopDevice } from "../harness/loop.ts";
import { boundPair, container, csiPair, IDLE, pod, uses } from "../harness/objects.ts";
import { suite } from "../harness/suite.ts";
import { TOP } from "../harness/tools.ts";
import { Daemon, directoryWith, list, mountAt, mountsUnder, put, read, sh, until } from "../harness/util.ts";

const LOOP_FLEX = join(TOP, "fixtures/flex/example~loop/loop");
const user = (name, claim = "disk", more = {}) => pod(name, { data: uses(claim) }, more);
const flexUser = (name, driver, options) => pod(name, { data: { flexVolume: { driver, options } } });
const failing = (status) => () => Promise.reject(failure(status, "no"));
/** A second failure shows that the agent has done all that it does after the first. */
const failsAgain = (node, name) =>
  node.pod(name, ({ volumes }) => volumes.some(({ problem }) => problem?.attempts > 1));
const stagedPath = async (node) => (await node.status()).volumes[0].path;
const lostAndFound = (node) => list(node.root, "volumelet/lost+found");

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

suite("what a flexVolume driver made", ["loop"], () => {
  test("a failed unmount leaves its files and the mounts below", async ({ makeNode }) => {
    const node = makeNode();
    const broken = put(join(node.directory, "broken"), "");
    const mount = `mkdir "$2/below"; mount -t tmpfs tmpfs "$2/below"; touch "$2/state"; ${SUCCEED}`;
    const unmount = `[ -e ${broken} ] && { ${FAIL}; }; umount "$2/below"; rm -r "$2"/*; ${SUCCEED}`;
    installFlex(node, "test/deep", `${PLAIN}\nmount) ${mount};;\nunmount) ${unmount};;`);
    await node.start();
    const web = await node.run(flexUser("web", "test/deep"));
    node.remove("web");
    await failsAgain(node, "web");
    expect([list(web.path("data")), mountsUnder(web.path("data")).length]).toEqual([["below", "state"], 1]);
    rmSync(broken);
    await node.clean();
    expect(lostAndFound(node)).toEqual([]);
  });

  test.for([
    ["attach", `${LOOP_FLEX} "$@"; ${FAIL}`, "detach"],
    ["mountdevice", FAIL, "unmountdevice"],
    ["mount", FAIL, "unmount"],
  ])("a failed %s is undone", async ([command, script, reverse], { makeNode }) => {
    const node = makeNode();
    const calls = installFlex(node, "test/loop", `${command}) ${script};;\n*) exec ${LOOP_FLEX} "$@";;`);
    await node.start();
    node.write("web", flexUser("web", "test/loop", { image: join(node.directory, "disk.img") }));
    await node.problem("FlexCallFailed");
    node.remove("web");
    await node.clean();
    expect(calls().map(([it]) => it)).toContain(reverse);
    expect(loopDevicesOf(node.directory)).toEqual([]);
  });

  test("a directory that the driver left empty is no volume", async ({ makeNode }) => {
    const node = makeNode();
    const calls = installFlex(node, "test/idle", `${PLAIN}\nmount) ${SUCCEED};;`);
    await node.start();
    node.write("web", flexUser("web", "test/idle"));
    await node.problem("NothingPublished");
    node.remove("web");
    await node.clean();
    expect(calls().at(-1)[0]).toBe("unmount");
  });

  test("a cover on the mounts of two pods stays with one when the other goes", async ({ makeNode }) => {
    const node = makeNode();
    const source = directoryWith();
    sh('mount -t tmpfs tmpfs "$1"; mount --make-shared "$1"', source);
    installFlex(node, "test/bind", `${PLAIN}\nmount) mount --bind ${source} "$2"; ${SUCCEED};;`);
    await node.start();
    const [leaving, staying] = await Promise.all(
      ["leaving", "staying"].map((it) => node.run(flexUser(it, "test/bind"))),
    );
    sh('mount -t tmpfs cover "$1"; printf recovered > "$1/file"', source);
    await node.delete(leaving);
    expect([read(staying.path("data", "file")), read(source, "file")]).toEqual(["recovered", "recovered"]);
  });

  test("kubernetes.io/lvm is a driver's name, and a built-in plugin's is not", async ({ makeNode }) => {
    const node = makeNode();
    for (const name of ["lvm", "nfs"])
      installFlex(node, `kubernetes.io/${name}`, `${PLAIN}\nmount) mount -t tmpfs tmpfs "$2"; ${SUCCEED};;`);
    await node.start();
    node.write("shadow", flexUser("shadow", "kubernetes.io/nfs"));
    const web = await node.run(flexUser("web", "kubernetes.io/lvm"));
    expect(mountAt(`${web.directory}/volumes/kubernetes.io~lvm/data`).type).toBe("tmpfs");
    expect((await node.problem("InvalidVolume")).message).toContain("a built-in plugin has that name");
    await node.stop();
    rmSync(join(node.root, "volumelet/pods", web.uid, "volumes"), { recursive: true });
    node.remove("web", "shadow");
    await node.start();
    await node.clean();
  });
});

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
    const script = 'mount --bind "$0" "$1"; echo bound; exec sleep 600';
    const backup = new Daemon("unshare", ["--mount", "sh", "-c", script, web.path("data"), directoryWith()]);
    await until(() => backup.log.includes("bound"));
    await node.delete(web);
    await node.problem("DeviceInUse");
    expect(read(node.directory, "loop.calls")).not.toContain("detach");
    await backup.stop();
    await node.clean();
  });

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

suite("a dead FUSE mount", ["loop", "fuse", "containerd"], () => {
  const follows = { name: "data", mountPath: "/data", mountPropagation: "HostToContainer" };
  const start = (makeNode, runtime, driver) =>
    makeNode({ runtime, flags: [`--csi-endpoint=${driver.socket}`, "--volume-stats-agg-period=200ms"] }).start();

  test("it is left for its driver's recovery, while a new pod gets a sound one", async ({
    makeNode,
    runtime,
    driver,
  }) => {
    const node = await start(makeNode, runtime, driver);
    node.write("disk", csiPair(driver, "disk"));
    const web = await node.run(user("web", "disk", { main: { volumeMounts: [follows] } }));
    put(web.path("data", "file"), "precious");
    deadMount(web.path("data"))();
    const dead = mountAt(web.path("data"));
    await node.problem("MountDead");
    await node.restart();
    await node.problem("MountDead");

    const next = await node.run(user("next"));
    expect(await runtime.exec("next", "cat /data/file")).toBe("precious");
    expect(mountAt(web.path("data"))).toEqual(dead);
    sh('mount --bind "$1" "$2"', await stagedPath(node), web.path("data"));
    expect(await runtime.exec("web", "cat /data/file")).toBe("precious");
    await until(async () => (await node.status()).problems.length === 0);

    await node.delete(web);
    expect(read(next.path("data", "file"))).toBe("precious");
    await node.delete(next);
    await node.clean();
  });

  test("a container that starts anew gets a sound one, unless that would cut its neighbour off", async ({
    makeNode,
    runtime,
    driver,
  }) => {
    const node = await start(makeNode, runtime, driver);
    const plain = { name: "data", mountPath: "/data" };
    const pair = (name, volumeMount) =>
      user(name, name, {
        containers: [
          container("main", IDLE, { volumeMounts: [plain] }),
          container("neighbour", IDLE, { volumeMounts: [volumeMount] }),
        ],
      });
    const pods = await Promise.all([
      node.run(csiPair(driver, "plain"), pair("plain", plain)),
      node.run(csiPair(driver, "follows"), pair("follows", follows)),
    ]);
    for (const it of pods) deadMount(it.path("data"))();
    for (const name of ["plain", "follows"])
      await runtime.cri.StopContainer({ containerId: (await runtime.running(name)).id, timeout: 0 });

    expect(await runtime.exec("plain", "ls /data")).toBe("lost+found");
    await node.pod("follows", ({ containers }) => containers[0].message?.includes("left for its driver to recover"));
    expect(mountAt(pods[1].path("data")).type).toBe("fuse");
  });
});
