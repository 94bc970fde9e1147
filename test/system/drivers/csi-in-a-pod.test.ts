import { realpathSync, symlinkSync } from "node:fs";
import { expect, onTestFinished } from "vitest";
import { failure, LoopDriver } from "../../csi-driver/driver.ts";
import { runInPod } from "../../csi-driver/pod.ts";
import { test } from "../../harness/fixtures.ts";
import { csiPair } from "../../harness/objects.ts";
import { failsAgain, mountInside, stagedPath, user } from "../../harness/storage/csi.ts";
import { deadMount } from "../../harness/storage/fuse.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, mountAt, put, read, sh, until } from "../../harness/util.ts";

/** A node whose root is a symlink, and whose driver runs in a pod. */
async function withDriverInPod(makeNode, runtime, driver) {
  const node = makeNode({ runtime, flags: ["--volume-stats-agg-period=200ms"] });
  symlinkSync(directoryWith(), node.root);
  await node.start();
  onTestFinished(await runInPod(driver, node));
  return node;
}

suite("a driver in a pod, with the root behind a symlink", ["loop", "fuse", "containerd"], () => {
  test("a mount that a pod left in its volume holds nothing up", async ({ makeNode, runtime }) => {
    const driver = new LoopDriver();
    const node = await withDriverInPod(makeNode, runtime, driver);
    node.write("disk", csiPair(driver, "disk"));
    const volumeMounts = [{ name: "data", mountPath: "/data", mountPropagation: "Bidirectional" }];
    const web = await node.run(user("web", "disk", { main: { volumeMounts, securityContext: { privileged: true } } }));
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
    const web = await node.run(user("web", "disk", { main }));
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
    const [leaving] = await Promise.all(["leaving", "staying"].map((name) => node.run(user(name, "disk", { main }))));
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
