// What an earlier release, a backup or a walk that was cut short leaves on the disk.
import { mkdirSync, rmdirSync, writeFileSync } from "node:fs";
import { expect, onTestFinished } from "vitest";
import { silentLog } from "../../../lib/log.ts";
import { Host } from "../../../plugins/host/host.ts";
import { Layout } from "../../../plugins/host/layout.ts";
import { failure, LoopDriver } from "../../csi-driver/driver.ts";
import { STATE_FILE } from "../../csi-driver/node-calls.ts";
import { test } from "../../harness/fixtures.ts";
import { csiPair, pod, uses } from "../../harness/objects.ts";
import { asFormat1, linkElsewhere, recordFiles, useRoot } from "../../harness/storage/roots.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, mountsUnder, put, read, sh, until } from "../../harness/util.ts";

/** The contents of the files of that name in lost+found, a line each. */
const keptFiles = (node, name) => sh('find "$1/volumelet/lost+found" -name "$2" -exec cat {} +', node.root, name);

suite("a target that release 0.1.0 made in a driver's place", ["loop", "containerd"], () => {
  test("what runs on it is left, no container starts on it, and its files are kept", async ({
    makeNode,
    runtime,
    driver,
  }) => {
    const node = makeNode({ runtime, flags: [`--csi-endpoint=${driver.socket}`] });
    const link = node.root;
    const real = linkElsewhere(link);
    useRoot(node, real);
    driver.faults.NodePublishVolume = ({ targetPath }) => {
      mkdirSync(targetPath);
      return {};
    };
    driver.faults.NodeUnpublishVolume = () => ({});
    await node.start();
    await node.run(csiPair(driver, "data"), pod("web", { data: uses("data") }));
    await runtime.exec("web", "echo precious > /data/file");
    const { id } = await runtime.running("web");
    await node.stop();
    asFormat1(real);
    for (const file of recordFiles(real).filter((it) => it.includes("/volumes/"))) {
      const { driversMounts: _mounts, notes: _notes, ...record } = JSON.parse(read(file));
      writeFileSync(file, JSON.stringify(record));
    }

    useRoot(node, link);
    await node.start();
    const web = await node.pod("web");
    expect(web.volumes[0].notes.map(({ reason }) => reason)).toEqual(["TargetNotMounted"]);
    expect((await runtime.running("web")).id).toBe(id);

    await runtime.cri.StopContainer({ containerId: id, timeout: 0 });
    await until(async () => /CreateContainerConfigError.*nothing is mounted/.test(JSON.stringify(await node.status())));
    expect((await runtime.containers("web", "main")).map((it) => it.id)).toEqual([id]);
    expect(read(web.path("data", "file"))).toBe("precious\n");
    await node.delete(web);
    await node.clean();
    expect(keptFiles(node, "file")).toBe("precious");
  });
});

suite("a root that is restored from a backup of live CSI mounts", ["loop"], () => {
  /** Leaves a stopped node whose target and staging directory hold copies of the volume's file, and no mounts. */
  async function restored(makeNode, habits) {
    const driver = new LoopDriver({ habits });
    onTestFinished(await driver.listen());
    const node = await makeNode({ flags: [`--csi-endpoint=${driver.socket}`] }).start();
    const web = await node.run(csiPair(driver, "data"), pod("web", { data: uses("data") }));
    put(web.path("data", "file"), "copy\n");
    await node.stop();
    for (const { at } of mountsUnder(node.root)) sh('umount "$1"; echo copy > "$1/file"', at);
    return { node, driver };
  }

  test.for([
    ["is still wanted", []],
    ["has gone", []],
    ["is still wanted", ["stagingState"]],
    ["has gone", ["stagingState"]],
  ])(
    "the copies go to lost+found, if the pod %s and the driver has the habits %j",
    async ([fate, habits], { makeNode }) => {
      const { node, driver } = await restored(makeNode, habits);
      // As most drivers do, it removes the mount point that it has staged on.
      driver.faults.NodeUnstageVolume = async ({ stagingTargetPath }, proceed) => {
        const response = await proceed();
        rmdirSync(stagingTargetPath);
        return response;
      };
      if (fate === "has gone") node.remove("web");
      await node.start();
      if (fate === "is still wanted") await node.delete(await node.pod("web"));
      await node.clean();
      expect(keptFiles(node, "file")).toBe("copy\ncopy");
      expect(keptFiles(node, STATE_FILE)).toBe("");
      expect(driver.violations).toEqual([]);
    },
  );

  test("a driver's own file in the staging path stays, even if it complains of that path", async ({ makeNode }) => {
    const { node, driver } = await restored(makeNode, ["stagingState"]);
    driver.faults.NodeUnstageVolume = ({ stagingTargetPath }) => {
      throw failure("INTERNAL", `cannot unstage ${stagingTargetPath}: directory not empty`);
    };
    node.remove("web");
    await node.start();
    await until(() => driver.requests("NodeUnstageVolume").length > 1);
    const [{ stagingTargetPath }] = driver.requests("NodeUnstageVolume");
    expect(read(stagingTargetPath, STATE_FILE)).toContain("/dev/loop");

    delete driver.faults.NodeUnstageVolume;
    await node.clean();
    expect(driver.violations).toEqual([]);
  });
});

suite("an ownership walk", ["loop"], () => {
  test("changes the top last, so that OnRootMismatch finishes one that was cut short", async () => {
    const disk = directoryWith();
    // Enough for the walk to be shared out, and to outlast many ticks of the clock that stamps files.
    sh('cd "$1"; for d in $(seq 20); do mkdir -p $d/deep; (cd $d/deep; seq 500 | xargs touch); done', disk);
    const host = new Host({ layout: new Layout(directoryWith()), log: silentLog });
    await host.setOwnership(disk, { group: 2000, policy: "Always" }).finally(() => host.close());
    expect(sh('find "$1" ! -gid 2000', disk)).toBe("");
    expect(sh('find "$1" -newercc "$1" | wc -l', disk)).toBe("0");
  });
});
