import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { boundPair, pod, uses } from "../../harness/objects.ts";
import { loopDevice } from "../../harness/storage/loop.ts";
import { inGroup, notesOf } from "../../harness/storage/volumes.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, list, mountAt, put, read, sh } from "../../harness/util.ts";

suite("local volumes on block devices", ["loop"], () => {
  const onDevice = (path, more = {}) => boundPair("disk", { local: { path, ...more }, mountOptions: ["noatime"] });

  test("a blank device is formatted once, mounted once for two pods, and keeps its data", async ({ node }) => {
    const device = loopDevice();
    node.write("disk", onDevice(device));
    const first = await node.run(pod("first", { disk: uses("disk") }));
    const second = await node.run(pod("second", { disk: uses("disk") }));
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

suite("local volumes", ["loop"], () => {
  test("options in one entry are applied, and those that a directory cannot have are noted", async ({ node }) => {
    const web = await node.run(...inGroup(directoryWith(), { mountOptions: ["noexec,discard"] }));
    expect(mountAt(web.path("disk")).options).toContain("noexec");
    expect(await notesOf(node)).toEqual([
      { reason: "MountOptionsIgnored", message: expect.stringMatching(/: discard$/) },
    ]);
  });

  test("a filesystem is mounted under another name if the kernel takes it, and without fsck", async ({ node }) => {
    const hide = 'mount --bind "$1" "$(realpath "$(command -v fsck)")"';
    const other = loopDevice();
    const same = loopDevice();
    sh('mkfs.ext3 -q "$1"; mkfs.ext4 -q "$2"', other, same);
    sh(hide, join(directoryWith({ none: "" }), "none"));
    onTestFinished(() => sh('umount "$(findmnt -rno TARGET | grep /fsck$)"'));
    const web = await node.run(
      boundPair("other", { local: { path: other, fsType: "auto" } }),
      boundPair("same", { local: { path: same } }),
      pod("web", { other: uses("other"), same: uses("same") }),
    );
    expect([mountAt(web.path("other")).type, mountAt(web.path("same")).type]).toEqual(["ext3", "ext4"]);
    await node.delete(web);
    await node.clean();
  });
});
