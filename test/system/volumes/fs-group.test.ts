import { existsSync, lstatSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { silentLog } from "../../../lib/log.ts";
import { Host } from "../../../plugins/host/host.ts";
import { Layout } from "../../../plugins/host/layout.ts";
import { ownSlice } from "../../../plugins/host/tasks/ownership.ts";
import { test } from "../../harness/fixtures.ts";
import { boundPair, pod, secret, uses } from "../../harness/objects.ts";
import { loopDevice } from "../../harness/storage/loop.ts";
import { inGroup, notesOf } from "../../harness/storage/volumes.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, modeOf, mountAt, sh, until } from "../../harness/util.ts";

const ownership = (path) => `${statSync(path).gid} ${modeOf(path)}`;

const FILES = { "a/before": "", "m/deep/stuck": "", "m/deep/beside": "", "z/after": "" };
const outsideGroup = (path) => sh('cd "$1"; find . ! -group 2000 | sort | xargs', path);

suite("fsGroup", ["root"], () => {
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
});

suite("the ownership walk", ["root"], () => {
  test("an ownership walk that is shared out reaches every file, keeps setuid bits, and follows no link", async ({
    node,
  }) => {
    const disk = directoryWith();
    const outside = directoryWith({ file: "" });
    // The top alone takes longer than the first slice of the walk, so directories are put off.
    const fill = `seq 20000 | xargs touch
      for d in a a/b a/b/c d d/e "$(printf 'd/\\377')" "$(printf 'd/\\377/f')" $(seq -f many/%g 40); do
        mkdir -p $d; (cd $d; seq 300 | xargs touch; touch "$(printf '\\376é')")
      done`;
    sh(`cd "$1"; ${fill}; chmod 4775 a/1; ln -s "$2/file" d/link; ln -s "$2" d/e/link`, disk, outside);
    await node.run(
      boundPair("disk", { local: { path: disk } }),
      pod("web", { data: uses("disk") }, { securityContext: { fsGroup: 2000 } }),
    );
    expect(sh('find "$1" ! -gid 2000 -o -type f ! -perm -660 -o -type d ! -perm -2770', disk)).toBe("");
    expect([statSync(`${disk}/a/1`).mode & 0o7777, sh('find "$1" ! -gid 0', outside)]).toEqual([0o4775, ""]);
  });

  test("an ownership walk leaves a mounted file and a mounted directory alone", async ({ node }) => {
    const disk = directoryWith({ "a/file": "", "a/dir/hidden": "" });
    const outside = directoryWith({ file: "" });
    sh('cd "$1/a"; seq 100 | xargs touch; mount --bind "$2" dir; mount --bind "$2/file" file', disk, outside);
    const host = new Host({ layout: new Layout(node.root), log: silentLog });
    await host.setOwnership(disk, { group: 2000, policy: "Always" }).finally(() => host.close());
    sh('umount "$1/a/dir" "$1/a/file"', disk);
    expect([statSync(`${disk}/a/100`).gid, sh('find "$1" ! -gid 0', outside)]).toEqual([2000, ""]);
  });

  test("an emptyDir that has lost its mark keeps its files, and they are given to the group", async ({ node }) => {
    const web = await node.run(pod("web", { scratch: { emptyDir: {} } }, { securityContext: { fsGroup: 2000 } }));
    await node.stop("SIGKILL");
    const ready = join(web.directory, "plugins/kubernetes.io~empty-dir/scratch/ready");
    sh('mkdir "$1/sub"; touch "$1/sub/file"; chgrp -R 0 "$1"; rm "$2"', web.path("scratch"), ready);
    await node.start();
    await until(() => existsSync(ready));
    expect(sh('cd "$1"; stat -c "%g %a" . sub/file', web.path("scratch"))).toBe("2000 2777\n2000 664");
  });

  test("an OnRootMismatch walk that is cut short is finished (kubernetes#89776)", async ({ node }) => {
    const disk = directoryWith({ "a/file": "", "b/file": "" });
    // One slice of the walk and no more, which is what a crash leaves.
    const { rest } = ownSlice({ top: disk, group: 2000, directories: ["./a", "./b"], forMs: 0 }, () => {});
    expect([rest, statSync(join(disk, "a/file")).gid, statSync(disk).gid]).toEqual([["./b"], 2000, 0]);
    // Not even the slice that starts at the top changes the top.
    ownSlice({ top: disk, group: 2000, directories: ["."], forMs: -1 }, () => {});
    expect(statSync(disk).gid).toBe(0);
    node.write(
      "web",
      boundPair("disk", { local: { path: disk } }),
      pod("web", { data: uses("disk") }, { securityContext: { fsGroup: 2000, fsGroupChangePolicy: "OnRootMismatch" } }),
    );
    await node.pod("web");
    expect(sh('find "$1" ! -gid 2000', disk)).toBe("");
  });
});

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
