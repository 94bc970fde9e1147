import { mkdirSync, writeFileSync } from "node:fs";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { csiPair, pod, uses } from "../../harness/objects.ts";
import { asFormat1, linkElsewhere, recordFiles, useRoot } from "../../harness/storage/roots.ts";
import { keptFiles } from "../../harness/storage/volumes.ts";
import { suite } from "../../harness/suite.ts";
import { read, until } from "../../harness/util.ts";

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
