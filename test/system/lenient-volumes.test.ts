// What the kubelet logs and passes over does not keep a pod from its volumes. It is reported.
import { statSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { test } from "../harness/fixtures.ts";
import { loopDevice } from "../harness/loop.ts";
import { boundPair, configMap, pod, uses } from "../harness/objects.ts";
import { suite } from "../harness/suite.ts";
import { directoryWith, mountAt, sh } from "../harness/util.ts";

const FILES = { "a/before": "", "m/deep/stuck": "", "m/deep/beside": "", "z/after": "" };
const inGroup = (path, more) => [
  boundPair("disk", { local: { path }, ...more }),
  pod("web", { disk: uses("disk") }, { securityContext: { fsGroup: 2000 } }),
];
const outsideGroup = (path) => sh('cd "$1"; find . ! -group 2000 | sort | xargs', path);

async function notesOf(node) {
  const { stdout, status } = await node.cli(["status", "-o", "json"]);
  expect(status).toBe(0);
  return JSON.parse(stdout).pods[0].volumes[0].notes;
}

suite("fsGroup meets files that it may not change", ["loop"], () => {
  test("an immutable file is named, the rest is changed, and the note outlasts a restart", async ({ node }) => {
    const disk = directoryWith();
    sh('mkfs.ext4 -q "$1"; mount "$1" "$2"; cp -a "$3/." "$2"', loopDevice(), disk, directoryWith(FILES));
    onTestFinished(() => sh('umount "$1"', disk));
    sh('chattr +i "$1"', join(disk, "m/deep/stuck"));
    const web = await node.run(...inGroup(disk));
    expect(outsideGroup(disk)).toBe("./m/deep/stuck");
    const message = expect.stringContaining(
      `fsGroup 2000 could not be applied to ${web.path("disk", "m/deep/stuck")}: it is immutable`,
    );
    expect(await notesOf(node)).toEqual([{ reason: "FsGroupIncomplete", message }]);
    await node.restart();
    await node.pod("web");
    expect((await node.cli(["status"])).stdout).toContain("m/deep/stuck");
    await node.delete(web);
  });

  test("a filesystem that is read-only although the claim is not", async ({ node }) => {
    const disk = directoryWith(FILES);
    sh('mount --bind "$1" "$1"; mount -o remount,bind,ro "$1"', disk);
    await node.run(...inGroup(disk));
    expect((await notesOf(node))[0].message).toContain("nor to 8 more: its filesystem is read-only");
  });

  test("a root without its powers, as on a squashed export, passes over a directory that it cannot read", async ({
    makeNode,
  }) => {
    const prefix = ["setpriv", "--bounding-set=-dac_override,-dac_read_search,-fowner,-chown", "--groups=2000"];
    const node = await makeNode({ prefix }).start();
    const disk = directoryWith(FILES);
    sh('chown 1234 "$1"; chmod 700 "$1"', join(disk, "m/deep"));
    const web = await node.run(...inGroup(disk));
    expect(outsideGroup(disk)).toBe("./m/deep ./m/deep/beside ./m/deep/stuck");
    expect(statSync(join(disk, "z/after")).mode & 0o660).toBe(0o660);
    expect((await notesOf(node))[0].message).toContain(`applied to ${web.path("disk", "m/deep")}`);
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
    const [other, same] = [loopDevice(), loopDevice()];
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

suite("the kubelet's key phrases", ["mounts"], () => {
  test("they stand in the messages", async ({ node }) => {
    const path = directoryWith({ file: "" });
    const volumes = {
      missing: { hostPath: { path: join(path, "missing"), type: "Directory" } },
      under: { hostPath: { path: join(path, "file/under"), type: "Directory" } },
      key: { configMap: { name: "settings", items: [{ key: "b", path: "b" }] } },
      disk: uses("disk"),
    };
    node.write("web", configMap("settings", {}), boundPair("disk", { local: { path: "/none" } }), pod("web", volumes));
    const { problems } = await node.pod("web", (it) => it.problems.length === 4);
    expect(Object.fromEntries(problems.map(({ volume, message }) => [volume, message]))).toEqual({
      missing: `hostPath type check failed: ${path}/missing is not a directory: it does not exist`,
      under: `hostPath type check failed: ${path}/file/under is not a directory: it does not exist`,
      key: expect.stringContaining("configmap references non-existent config key: b"),
      disk: expect.stringContaining('path "/none" does not exist'),
    });
  });
});
