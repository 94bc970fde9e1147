import { existsSync, mkdirSync, symlinkSync } from "node:fs";
import { join, relative } from "node:path";
import { expect, onTestFinished } from "vitest";
import { LoopDriver } from "../../csi-driver/driver.ts";
import { runInPod } from "../../csi-driver/pod.ts";
import { test } from "../../harness/fixtures.ts";
import { boundPair, claim, csiPair, pod, uses } from "../../harness/objects.ts";
import { idOf } from "../../harness/runtime/containers.ts";
import { pathsSentTo } from "../../harness/storage/csi.ts";
import { asFormat1, linkElsewhere, useRoot } from "../../harness/storage/roots.ts";
import { MEMORY } from "../../harness/storage/volumes.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, list, mountsUnder, read, sh, until } from "../../harness/util.ts";

const released = (driver) => until(() => driver.log.at(-1) === "ControllerUnpublish");

suite("a root with symlinks in it", ["mounts"], () => {
  const SPELLINGS = {
    "is a symlink": (node) => linkElsewhere(node.root),
    "has a symlink above it": (node) => {
      useRoot(node, join(node.directory, "link/root"));
      return linkElsewhere(join(node.directory, "link"));
    },
    "has blanks and signs in its name": (node) => {
      useRoot(node, join(node.directory, "a root #1, 100%: é"));
      return linkElsewhere(node.root);
    },
    "is relative, with dots and a slash": (node) => {
      node.flags.push(`--root-dir=${relative(".", node.directory)}/manifests/.././root/`);
      return linkElsewhere(node.root);
    },
    "has its pods on another disk": (node) => {
      const disk = directoryWith();
      sh('mount -t tmpfs tmpfs "$1"; mount --make-private "$1"; mkdir "$2"; ln -s "$1" "$2/pods"', disk, node.root);
      return disk;
    },
  };

  test.for(Object.keys(SPELLINGS))("it %s: mounts are kept, mended and released", async (spelling, { makeNode }) => {
    const node = makeNode();
    const real = SPELLINGS[spelling](node);
    const disk = directoryWith({ "part/file": "kept" });
    const volumeMounts = [
      { name: "memory", mountPath: "/memory" },
      { name: "disk", mountPath: "/disk", subPath: "part" },
    ];
    await node.start();
    const web = await node.run(
      boundPair("disk", { local: { path: disk } }),
      pod("web", { memory: MEMORY, disk: uses("disk") }, { main: { volumeMounts } }),
    );
    expect(web.path("memory")).toBe(join(node.root, "pods", web.uid, "volumes/kubernetes.io~empty-dir/memory"));
    expect(sh('findmnt -no PROPAGATION "$1"', web.path("memory"))).toBe("shared");
    await until(() => mountsUnder(real).length === 3);
    const mounts = mountsUnder(real);
    await node.restart();
    await node.pod("web");
    expect(mountsUnder(real)).toEqual(mounts);

    sh('umount "$1"', web.path("disk"));
    await until(() => read(web.path("disk", "part/file")) === "kept");
    await node.stop();
    sh('umount "$1"; echo stray > "$1/stray"; mount --bind "$2" "$1"', web.path("disk"), disk);
    await node.start();
    await node.delete(web);
    expect(mountsUnder(real)).toEqual([]);
    expect(read(disk, "part/file")).toBe("kept");
    expect(sh('find -L "$1" -path "*/lost+found/*" -name stray | wc -l', node.root)).toBe("1");
  });

  test("a link to a disk that is not there stops the agent, which makes nothing", async ({ makeNode }) => {
    const node = makeNode();
    symlinkSync(join(node.directory, "disk/root"), node.root);
    await expect(node.start()).rejects.toThrow(
      `${node.root} is a symlink to ${node.directory}/disk/root, which does not`,
    );
    expect(existsSync(join(node.directory, "disk"))).toBe(false);
  });

  test("manifests, logs and flexVolume drivers may be behind symlinks too", async ({ makeNode }) => {
    const node = makeNode();
    const real = linkElsewhere(node.root);
    sh('mv "$1" "$1.real"; ln -s "$1.real" "$1"; ln -s "$PWD/fixtures/flex" "$2"', node.manifests, node.drivers);
    const path = directoryWith({ file: "kept" });
    await node.start();
    const web = await node.run(
      pod("web", { flex: { flexVolume: { driver: "example/directory", options: { path } } } }),
    );
    expect(read(web.path("flex", "file"))).toBe("kept");
    await node.delete(web);
    expect(mountsUnder(real)).toEqual([]);
  });
});

suite("drivers and the runtime get the root as spelt", ["loop", "containerd"], () => {
  test("a driver in a pod that has a symlinked root as its hostPath gives pods their disks", async ({
    makeNode,
    runtime,
  }) => {
    const node = makeNode({ runtime });
    const real = linkElsewhere(node.root);
    mkdirSync(join(node.directory, "logs"));
    const logs = linkElsewhere(node.logs);
    const driver = new LoopDriver();
    onTestFinished(await runInPod(driver, await node.start()));
    node.write("objects", csiPair(driver, "data"));
    const web = await node.run(pod("web", { data: uses("data") }));

    expect(await runtime.exec("web", "grep ' /data ' /proc/mounts")).toMatch(/^\/dev\/loop\d+ /);
    const { mounts, logPath } = await runtime.running("web");
    expect(mounts.filter(({ hostPath }) => !hostPath.startsWith(`${node.root}/`))).toEqual([]);
    expect(logPath.startsWith(`${node.logs}/`)).toBe(true);
    expect((await node.status()).node.root).toBe(node.root);
    await node.delete(web);
    await released(driver);
    expect(pathsSentTo(driver).filter((path) => !path.startsWith(`${node.root}/`))).toEqual([]);
    expect(driver.violations).toEqual([]);
    expect(mountsUnder(real)).toEqual([]);
    expect(list(logs).filter((name) => name.includes("web"))).toEqual([]);
  });

  test.for(["resolved, in format 1", "spelt"])(
    "a pod that was set up under the %s name runs on under the other, and its driver gets the paths that it knows",
    async (first, { makeNode, runtime, driver }) => {
      const node = makeNode({ runtime, flags: [`--csi-endpoint=${driver.socket}`] });
      const link = node.root;
      const real = linkElsewhere(link);
      const [before, after] = first === "spelt" ? [link, real] : [real, link];
      useRoot(node, before);
      await node.start();
      node.write("objects", csiPair(driver, "data"), claim("own"));
      await node.run(pod("web", { data: uses("data"), own: uses("own"), memory: MEMORY }));
      const id = await idOf(runtime, "web");
      const mounts = mountsUnder(real);
      await node.stop();
      if (first !== "spelt") asFormat1(real);

      useRoot(node, after);
      const { pods } = JSON.parse((await node.cli(["status", "-o", "json"])).stdout);
      expect(pods.map(({ state }) => state)).toEqual(["Running"]);
      await node.start();
      await node.pod("web");
      await node.restart();
      const web = await node.pod("web");
      expect(await idOf(runtime, "web")).toBe(id);
      expect(mountsUnder(real)).toEqual(mounts);

      const second = await node.run(pod("second", { data: uses("data"), own: uses("own") }));
      await node.delete(web);
      await node.delete(second);
      await released(driver);
      const targets = (method) => driver.requests(method).map(({ targetPath }) => targetPath);
      expect(targets("NodeUnpublishVolume")).toEqual(targets("NodePublishVolume"));
      expect(targets("NodePublishVolume").map((path) => path.split("/pods/")[0])).toEqual([before, after]);
      expect(new Set(pathsSentTo(driver).filter((path) => path.endsWith("globalmount"))).size).toBe(1);
      expect(await runtime.sandboxes()).toEqual([]);
      expect(mountsUnder(real)).toEqual([]);
    },
  );
});
