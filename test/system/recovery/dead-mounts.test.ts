import { lstatSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { LoopDriver } from "../../csi-driver/driver.ts";
import { test } from "../../harness/fixtures.ts";
import { container, csiPair, IDLE, pod, secret } from "../../harness/objects.ts";
import { stagedPath, user } from "../../harness/storage/csi.ts";
import { deadMount } from "../../harness/storage/fuse.ts";
import { subPathOf } from "../../harness/storage/volumes.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, mountAt, mountsUnder, put, read, sh, until } from "../../harness/util.ts";

suite("dead mounts", ["loop", "fuse"], () => {
  test("with 50 mounts that never answer, pods come and go, status and plan answer, and SIGTERM ends the agent (kubernetes#31272, #90593)", async ({
    makeNode,
  }) => {
    const driver = new LoopDriver({ can: [] });
    const stop = await driver.listen();
    const node = await makeNode({
      flags: [`--csi-endpoint=${driver.socket}`, "--volume-stats-agg-period=200ms"],
    }).start();
    const daemons = [];
    driver.faults.NodePublishVolume = ({ targetPath }) => {
      daemons.push(deadMount(targetPath));
    };
    const names = Array.from({ length: 50 }, (_, index) => `dead-${index}`);
    node.write(
      "dead",
      names.slice(1).flatMap((name) => [...csiPair(driver, name), user(name, name)]),
    );
    const doomed = await node.run(csiPair(driver, "dead-0"), user("dead-0", "dead-0"));
    await until(() => mountsUnder(node.root).length === 50);
    const host = join(directoryWith(), "dead");
    daemons.push(deadMount(host));
    node.write("hanging", pod("hanging", { host: { hostPath: { path: `${host}/below`, type: "Directory" } } }));

    await node.restart();
    await node.problem("MountNotResponding");
    await node.delete(
      await node.run(
        secret("s", { a: "b" }),
        pod("web", { s: { secret: { secretName: "s" } }, scratch: {} }, subPathOf("scratch")),
      ),
    );
    await node.delete(doomed);
    expect((await node.cli(["status"])).stdout).toContain("does not answer");
    expect((await node.plan()).problems).toMatchObject([{ reason: "MountNotResponding", pod: "default/hanging" }]);
    expect(await node.stop()).toBe(0);
    for (const end of [...daemons, stop]) end();
  });

  test("when a FUSE daemon dies, the volume is unmounted and mounted afresh, for its pod and for the next (kubernetes#96361)", async ({
    makeNode,
    driver,
  }) => {
    const node = await makeNode({
      flags: [`--csi-endpoint=${driver.socket}`, "--volume-stats-agg-period=200ms"],
    }).start();
    driver.faults.NodeGetVolumeStats = () => ({});
    driver.faults.NodeStageVolume = ({ stagingTargetPath }) => {
      Object.assign(driver.volumes.get("disk"), { stagedOn: "node-1", stagingPath: stagingTargetPath });
      sh('mount -t tmpfs tmpfs "$1"', stagingTargetPath);
      delete driver.faults.NodeStageVolume;
    };
    node.write("disk", csiPair(driver, "disk"));
    const web = await node.run(user("web"));
    node.daemon.child.kill("SIGSTOP");
    const { stagingPath } = driver.volumes.get("disk");
    sh('umount "$1" "$2"', web.path("data"), stagingPath);
    for (const path of [stagingPath, web.path("data")]) deadMount(path)();
    node.daemon.child.kill("SIGCONT");

    await until(() => mountAt(web.path("data"))?.type === "ext4");
    await node.delete(web);
    expect(lstatSync((await node.run(user("next"))).path("data", "lost+found")).isDirectory()).toBe(true);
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
