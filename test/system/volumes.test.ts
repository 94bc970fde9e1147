import { existsSync, lstatSync, mkdirSync, readlinkSync, statfsSync, statSync, symlinkSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../harness/fixtures.ts";
import { loopDevice } from "../harness/loop.ts";
import { boundPair, configMap, pod, secret, uses } from "../harness/objects.ts";
import { suite } from "../harness/suite.ts";
import { directoryWith, list, mountAt, mountsUnder, put, read, sh, until } from "../harness/util.ts";

const modeOf = (path) => (statSync(path).mode & 0o7777).toString(8);
const ownership = (path) => `${statSync(path).gid} ${modeOf(path)}`;
const withSubPath = (name, subPath) => ({ main: { volumeMounts: [{ name, mountPath: "/part", subPath }] } });
const bindOf = (web, volume) => join(web.directory, "volume-subpaths", volume, "main/0");

suite("emptyDir and hostPath", ["mounts"], () => {
  test("an emptyDir is on disk or in memory, writable by all, and only there if a container uses it", async ({
    node,
  }) => {
    const volumes = { disk: { emptyDir: {} }, bare: {}, memory: { emptyDir: { medium: "Memory", sizeLimit: "3Mi" } } };
    const manifest = pod("web", volumes);
    manifest.spec.volumes.push({ name: "unused", emptyDir: {} });
    const web = await node.run(manifest);

    expect(list(web.directory, "volumes/kubernetes.io~empty-dir")).toEqual(["bare", "disk", "memory"]);
    expect(["disk", "bare", "memory"].map((name) => modeOf(web.path(name)))).toEqual(["777", "777", "1777"]);
    const { blocks, bsize } = statfsSync(web.path("memory"));
    expect([mountAt(web.path("disk")), mountAt(web.path("memory")).type, blocks * bsize]).toEqual([
      undefined,
      "tmpfs",
      3 << 20,
    ]);
    await node.delete(web);
    await node.clean();
  });

  test("each hostPath type is checked, and teardown leaves the path alone", async ({ node }) => {
    const host = directoryWith({ file: "kept", "directory/file": "kept" });
    const server = createServer().listen(join(host, "socket"));
    const at = (name, type) => ({ hostPath: { path: name.startsWith("/") ? name : join(host, name), type } });
    const good = {
      a: at("directory", "Directory"),
      b: at("file", "File"),
      c: at("socket", "Socket"),
      d: at("/dev/null", "CharDevice"),
      e: at("new/directory", "DirectoryOrCreate"),
      f: at("new-file", "FileOrCreate"),
      g: at("absent"),
    };
    await node.delete(await node.run(pod("good", good)));
    expect([
      modeOf(join(host, "new/directory")),
      modeOf(join(host, "new-file")),
      read(host, "directory/file"),
      existsSync(join(host, "absent")),
    ]).toEqual(["755", "644", "kept", false]);

    const bad = {
      a: at("file", "Directory"),
      b: at("directory", "FileOrCreate"),
      c: at("absent", "Socket"),
      d: at("/dev/null", "BlockDevice"),
      e: at("absent/file", "FileOrCreate"),
    };
    node.write("bad", pod("bad", bad));
    const { problems } = await node.pod("bad", (it) => it.problems.length === 5);
    expect(problems.map(({ message }) => message.replace(`${host}/`, ""))).toEqual([
      "hostPath type check failed: file is not a directory: it is a file",
      "hostPath type check failed: directory is not a file: it is a directory",
      "hostPath type check failed: absent is not a socket file: it does not exist",
      "hostPath type check failed: /dev/null is not a block device: it is a character device",
      "hostPath type check failed: absent/file is not a file: it cannot be made, because its directory does not exist",
    ]);
    server.close();
  });
});

suite("files from objects", ["mounts"], () => {
  test("items, modes, binaryData, stringData and optional sources, in the kubelet's layout", async ({ node }) => {
    const items = [
      { key: "a", path: "deep/er/a", mode: 0o400 },
      { key: "bytes", path: "bytes" },
      { key: "absent", path: "absent" },
    ];
    const volumes = {
      config: { configMap: { name: "c", items, optional: true, defaultMode: 0o640 } },
      secret: { secret: { secretName: "s" } },
      none: { secret: { secretName: "absent", optional: true } },
      about: {
        downwardAPI: {
          items: [
            { path: "labels", fieldRef: { fieldPath: "metadata.labels" } },
            { path: "memory", resourceFieldRef: { containerName: "main", resource: "limits.memory", divisor: "1Mi" } },
          ],
        },
      },
    };
    const more = { metadata: { labels: { b: "2", a: "1" } }, main: { resources: { limits: { memory: "64Mi" } } } };
    const objects = [
      configMap("c", { a: "text", unused: "x" }, { binaryData: { bytes: "AP8=" } }),
      secret("s", { both: "plain" }, { data: { both: "b2xk", coded: "Y29kZWQ=" } }),
    ];
    const web = await node.run(objects, pod("web", volumes, more));

    expect(list(web.path("config")).map((name) => name.replace(/\d[\d_.]+/, "T"))).toEqual([
      "..T",
      "..data",
      "bytes",
      "deep",
    ]);
    expect([
      readlinkSync(web.path("config", "deep")),
      modeOf(web.path("config", "deep/er/a")),
      modeOf(web.path("config", "bytes")),
    ]).toEqual(["..data/deep", "400", "640"]);
    expect(sh('od -An -tx1 "$1"', web.path("config", "bytes"))).toBe("00 ff");
    expect([
      read(web.path("secret", "both")),
      read(web.path("secret", "coded")),
      mountAt(web.path("secret")).type,
    ]).toEqual(["plain", "coded", "tmpfs"]);
    expect([
      read(web.path("about", "labels")),
      read(web.path("about", "memory")),
      list(web.path("none", "..data")),
    ]).toEqual(['a="1"\nb="2"', "64", []]);
  });

  test("a change is shown at once; a deleted object leaves the files and says so", async ({ node }) => {
    node.write("config", configMap("c", { old: "1", kept: "1" }));
    const web = await node.run(pod("web", { c: { configMap: { name: "c" } } }));

    node.write("config", configMap("c", { new: "2", kept: "2" }));
    await until(() => list(web.path("c")).slice(1).join() === "..data,kept,new");
    expect(read(web.path("c", "kept"))).toBe("2");

    node.remove("config");
    expect(await node.problem("ConfigMapNotFound")).toMatchObject({ pod: "default/web", volume: "c" });
    expect(read(web.path("c", "kept"))).toBe("2");
  });

  test("what is missing is named, and the pod starts when it comes", async ({ node }) => {
    const token = { projected: { sources: [{ serviceAccountToken: { path: "token" } }] } };
    node.write("token", pod("token", { token }));
    node.write("web", secret("login", { password: "x" }), pod("web", { s: { secret: { secretName: "logn" } } }));
    expect((await node.problem("SecretNotFound")).message).toBe('Secret "logn" not found. Did you mean "login"?');
    expect((await node.problem("TokenNeedsCluster")).message).toContain("needs a cluster");

    node.write("late", secret("logn", { password: "y" }));
    expect(read((await node.pod("web")).path("s", "password"))).toBe("y");
  });
});

suite("subPath", ["mounts"], () => {
  test("it is made with the volume's mode, may follow a link inside the volume, and is released", async ({ node }) => {
    const host = directoryWith({ "real/file": "kept" });
    sh('chmod 751 "$1"', host);
    symlinkSync(join(host, "real"), join(host, "link"));
    const web = await node.run(pod("web", { host: { hostPath: { path: host } } }, withSubPath("host", "link/new/dir")));

    put(join(bindOf(web, "host"), "written"), "through the bind");
    await node.delete(web);
    expect([read(host, "real/new/dir/written"), modeOf(join(host, "real/new")), node.leftovers]).toEqual([
      "through the bind",
      "751",
      [],
    ]);
  });

  test.for([
    ["link", "itself"],
    ["link/below", "on the way"],
    ["dangling", "to nowhere"],
  ])("%s, a link out of the volume (%s), is refused and makes nothing outside", async ([subPath], { node }) => {
    const [host, outside] = [directoryWith(), directoryWith()];
    symlinkSync(outside, join(host, "link"));
    symlinkSync(join(outside, "absent"), join(host, "dangling"));
    node.write("web", pod("web", { host: { hostPath: { path: host } } }, withSubPath("host", subPath)));
    expect((await node.problem("SubPathOutsideVolume")).message).toContain(subPath);
    expect([list(outside), mountsUnder(node.root)]).toEqual([[], []]);
  });

  test("a variable cannot lead it out either", async ({ node }) => {
    const main = {
      env: [{ name: "DIR", value: "../../.." }],
      volumeMounts: [{ name: "v", mountPath: "/v", subPathExpr: "$(DIR)/etc" }],
    };
    node.write("web", pod("web", { v: {} }, { main }));
    await node.problem("SubPathInvalid");
    expect(mountsUnder(node.root)).toEqual([]);
  });
});

suite("fsGroup and huge pages", ["root"], () => {
  test("fsGroup applies exactly where the kubelet applies it", async ({ node }) => {
    const [host, disk, frozen, outside] = [0, 1, 2, 3].map(() => directoryWith({ "sub/file": "" }));
    symlinkSync(outside, join(disk, "link"));
    sh('chmod 4700 "$1/sub/file"', disk);
    const volumes = {
      scratch: {},
      secret: { secret: { secretName: "s", defaultMode: 0o400 } },
      host: { hostPath: { path: host } },
      disk: uses("disk"),
      frozen: uses("frozen", { readOnly: true }),
    };
    const pairs = [
      boundPair("disk", { local: { path: disk } }),
      boundPair("frozen", { local: { path: frozen } }),
    ].flat();
    const web = await node.run(
      secret("s", { a: "b" }),
      pairs,
      pod("web", volumes, { securityContext: { fsGroup: 2000 } }),
    );

    expect(
      [web.path("scratch"), web.path("secret", "a"), disk, `${disk}/sub`, `${disk}/sub/file`].map(ownership),
    ).toEqual(["2000 2777", "2000 440", "2000 2770", "2000 2775", "2000 4760"]);
    expect([host, frozen, outside].map((it) => ownership(`${it}/sub/file`))).toEqual(["0 644", "0 644", "0 644"]);
    expect([lstatSync(join(disk, "link")).gid, mountAt(web.path("frozen")).options[0]]).toEqual([2000, "ro"]);
  });

  test.for([
    ["OnRootMismatch", 0],
    ["Always", 2000],
  ])("with %s, a file under a top that is right ends in group %i", async ([fsGroupChangePolicy, gid], { node }) => {
    const disk = directoryWith({ file: "" });
    sh('chgrp 2000 "$1"; chmod 2770 "$1"', disk);
    await node.run(
      boundPair("disk", { local: { path: disk } }),
      pod("web", { disk: uses("disk") }, { securityContext: { fsGroup: 2000, fsGroupChangePolicy } }),
    );
    expect(statSync(join(disk, "file")).gid).toBe(gid);
  });

  test("a HugePages emptyDir has the page size that the pod asks for", async ({ node }) => {
    const main = { resources: { limits: { "hugepages-2Mi": "2Mi", memory: "32Mi" } } };
    const web = await node.run(pod("web", { pages: { emptyDir: { medium: "HugePages" } } }, { main }));
    expect(mountAt(web.path("pages"))).toMatchObject({
      type: "hugetlbfs",
      options: expect.arrayContaining(["pagesize=2M"]),
    });
    await node.delete(web);
  });
});

suite("local volumes on block devices", ["loop"], () => {
  const onDevice = (path, more = {}) => boundPair("disk", { local: { path, ...more }, mountOptions: ["noatime"] });

  test("a blank device is formatted once, mounted once for two pods, and keeps its data", async ({ node }) => {
    const device = loopDevice();
    node.write("disk", onDevice(device));
    const [first, second] = [
      await node.run(pod("first", { disk: uses("disk") })),
      await node.run(pod("second", { disk: uses("disk") })),
    ];
    put(first.path("disk", "file"), "kept");
    const global = join(node.root, "plugins/kubernetes.io/local-volume/mounts/disk");
    expect(mountAt(global)).toMatchObject({ type: "ext4", options: expect.arrayContaining(["noatime"]) });

    await node.delete(first);
    expect([read(second.path("disk", "file")), node.log.match(/op=mountDevice/g).length]).toEqual(["kept", 1]);
    await node.delete(second);
    await node.clean();
    expect(read((await node.run(pod("third", { disk: uses("disk") }))).path("disk", "file"))).toBe("kept");
  });

  test("a pod that comes with an edited PersistentVolume gets the new device, not the old", async ({ node }) => {
    const old = await node.run(onDevice(loopDevice()), pod("web", { disk: uses("disk") }));
    put(old.path("disk", "old"), "");
    node.write("web", onDevice(loopDevice()), pod("web", { disk: uses("disk"), more: {} }));
    const fresh = await node.pod("web", ({ uid, state }) => uid !== old.uid && state === "Running");
    expect(list(fresh.path("disk"))).toEqual(["lost+found"]);
  });

  test.for([
    [
      "data with no signature",
      'echo precious | dd of="$1" bs=1 seek=9000 conv=fsync 2>/dev/null',
      {},
      "DeviceNotBlank",
    ],
    ["swap", 'mkswap "$1"', {}, "DeviceNotBlank"],
    ["another filesystem", 'mkfs.ext4 -q "$1"', { fsType: "xfs" }, "FilesystemMismatch"],
  ])("a device with %s is not formatted", async ([, fill, more, reason], { node }) => {
    const device = loopDevice();
    sh(fill, device);
    const before = sh('sha256sum "$1"', device);
    node.write("web", onDevice(device, more), pod("web", { disk: uses("disk") }));
    await node.problem(reason);
    expect(sh('sha256sum "$1"', device)).toBe(before);
  });

  test("a directory that was a disk's mount point is not used when the disk has gone", async ({ node }) => {
    const at = join(directoryWith(), "disk");
    mkdirSync(at);
    sh('mount -t tmpfs tmpfs "$1"', at);
    const web = await node.run(boundPair("disk", { local: { path: at } }), pod("web", { disk: uses("disk") }));
    await node.stop();
    sh('umount "$1" "$2"', web.path("disk"), at);

    await node.start();
    await node.problem("MountVanished");
    sh('mount -t tmpfs tmpfs "$1"; touch "$1/back"', at);
    expect(list((await node.pod("web")).path("disk"))).toEqual(["back"]);
  });
});
