// The root directory has a symlink in it, is given by another name, or is moved.
import { existsSync, mkdirSync, renameSync, symlinkSync } from "node:fs";
import { join, relative } from "node:path";
import { expect, onTestFinished } from "vitest";
import { LoopDriver } from "../csi-driver/driver.ts";
import { runInPod } from "../csi-driver/pod.ts";
import { test } from "../harness/fixtures.ts";
import { boundPair, claim, csiPair, pod, secret, uses } from "../harness/objects.ts";
import { asFormat1, linkElsewhere, recordFiles, useRoot } from "../harness/roots.ts";
import { suite } from "../harness/suite.ts";
import { directoryWith, list, mountsUnder, put, read, sh, until } from "../harness/util.ts";

const MEMORY = { emptyDir: { medium: "Memory" } };
const pathsSentTo = (driver) =>
  driver.calls.flatMap(({ request }) => [request.targetPath, request.stagingTargetPath].filter(Boolean));
const idOf = async (runtime, name) => (await runtime.running(name)).id;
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

suite("a root that is moved or copied", ["loop", "containerd"], () => {
  test("records name no place, but for what a driver was told", async ({ makeNode }) => {
    const node = makeNode();
    node.flags.push(`--volume-plugin-dir=${node.root}/flex`, `--pod-logs-dir=${node.root}/logs`);
    await node.start();
    await node.run(claim("own"), pod("web", { own: uses("own"), memory: MEMORY }));
    await node.stop();
    expect(recordFiles(node.root).filter((file) => read(file).includes(node.root))).toEqual([]);
  });

  test("pods run on when the root is renamed under them, and are torn down at the new place", async ({
    live: node,
    runtime,
  }) => {
    await node.run(pod("web", { scratch: {}, memory: MEMORY }));
    const id = await idOf(runtime, "web");
    await node.stop();
    asFormat1(node.root);
    const old = node.root;
    useRoot(node, `${old}-moved`);
    renameSync(old, node.root);

    await node.start();
    const web = await node.pod("web");
    await runtime.exec("web", "echo later > /memory/file");
    expect(read(web.path("memory", "file"))).toBe("later\n");
    expect(await idOf(runtime, "web")).toBe(id);
    await node.delete(web);
    await node.clean();
    expect(await runtime.sandboxes()).toEqual([]);
    expect(existsSync(old)).toBe(false);
  });

  const listing = (root) => sh('find "$1" -printf "%p %i %s\\n" | sort', root);

  test.for([1, 2])(
    "the agent on a copy in format %i leaves the original and its running pod alone",
    async (format, { makeNode, runtime, driver }) => {
      const node = await makeNode({ runtime, flags: [`--csi-endpoint=${driver.socket}`] }).start();
      const volumes = {
        data: uses("data"),
        disk: uses("disk"),
        scratch: {},
        login: { secret: { secretName: "login" } },
      };
      node.write(
        "objects",
        csiPair(driver, "data"),
        boundPair("disk", { local: { path: directoryWith() } }),
        secret("login", { key: "x" }),
      );
      const web = await node.run(pod("web", volumes));
      const id = await idOf(runtime, "web");
      put(web.path("scratch", "file"), "kept");
      await node.stop();
      const old = node.root;
      if (format === 1) asFormat1(old);
      const before = [listing(old), mountsUnder(old)];
      const calls = pathsSentTo(driver).length;

      useRoot(node, `${old}-copy`);
      sh(
        'mkdir "$2"; tar -C "$1" --one-file-system --exclude=agent.sock --exclude=kubelet.sock -c . | tar -C "$2" -x',
        old,
        node.root,
      );
      node.remove("web");
      await node.start();
      // The disk is not taken from the original, whose mount the problem names.
      await until(async () => JSON.stringify((await node.status()).volumes).includes(`${old}/plugins/`));
      await until(() => list(node.root, "pods").length === 0);
      expect(driver.requests("NodeUnstageVolume")).toEqual([]);
      expect(
        pathsSentTo(driver)
          .slice(calls)
          .filter((path) => !path.startsWith(`${node.root}/`)),
      ).toEqual([]);
      expect([listing(old), mountsUnder(old)]).toEqual(before);
      expect(await idOf(runtime, "web")).toBe(id);

      await node.stop();
      useRoot(node, old);
      await node.start();
      await node.clean();
    },
  );

  test("after a reboot a pod starts on the copy, although its old sandbox names the original", async ({
    live: node,
    runtime,
  }) => {
    await node.run(
      pod(
        "web",
        { scratch: {} },
        { main: { volumeMounts: [{ name: "scratch", mountPath: "/scratch", subPath: "part" }] } },
      ),
    );
    await runtime.exec("web", "echo first > /scratch/file");
    await node.stop();
    for (const { id } of await runtime.sandboxes()) await runtime.cri.StopPodSandbox({ podSandboxId: id });
    const old = node.root;
    const before = listing(old);
    useRoot(node, `${old}-copy`);
    sh('cp -a "$1" "$2"', old, node.root);

    await node.start();
    await runtime.exec("web", "echo second >> /scratch/file");
    const web = await node.pod("web");
    expect(read(web.path("scratch", "part/file"))).toBe("first\nsecond\n");
    await node.delete(web);
    expect(await runtime.sandboxes()).toEqual([]);
    expect(listing(old)).toBe(before);
  });
});
