// Faults that users of the kubelet have met. A number is the kubernetes/kubernetes report.
import { existsSync, lstatSync, readlinkSync, rmSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect } from "vitest";
import { silentLog } from "../../lib/log.ts";
import { Host } from "../../plugins/host/host.ts";
import { Layout } from "../../plugins/host/layout.ts";
import { project } from "../../plugins/host/tasks/atomic-directory.ts";
import { ownSlice } from "../../plugins/host/tasks/ownership.ts";
import { failure, LoopDriver } from "../csi-driver/driver.ts";
import { test } from "../harness/fixtures.ts";
import { deadMount } from "../harness/fuse.ts";
import { loopDevicesOf } from "../harness/isolation.ts";
import { boundPair, configMap, csiPair, pod, secret, uses } from "../harness/objects.ts";
import { suite } from "../harness/suite.ts";
import { Daemon, directoryWith, list, mountAt, mountsUnder, put, read, sh, until } from "../harness/util.ts";

const user = (name, claim = "disk") => pod(name, { data: uses(claim) });
const subPathOf = (name, subPath = "part") => ({ main: { volumeMounts: [{ name, mountPath: "/part", subPath }] } });
const failing = (status) => () => Promise.reject(failure(status, "no"));
const forgetRecords = (node) => sh('rm -rf "$1"/volumelet/pods/*/volumes "$1"/volumelet/devices', node.root);

/** Drops the mounts and keeps the directories. */
async function reboot(node) {
  await node.stop("SIGKILL");
  for (const { at } of mountsUnder(node.root).reverse()) sh('umount "$1" 2>/dev/null || true', at);
}

suite("data", ["mounts"], () => {
  test.for(["", "Memory"])(
    "136504: what is bound inside an emptyDir %j is untouched, and the pod goes",
    async (medium, { node }) => {
      const web = await node.run(pod("web", { scratch: { emptyDir: { medium } } }));
      const data = directoryWith({ file: "precious", "inner/x": "" });
      symlinkSync(data, web.path("scratch", "link"));
      put(web.path("scratch", "a/file"), "");
      sh(
        'mount -t tmpfs tmpfs "$1/inner"; echo deep > "$1/inner/file"; mkdir "$2/a/dir"; mount --rbind "$1" "$2/a/dir"; mount --bind "$1/file" "$2/a/file"',
        data,
        web.path("scratch"),
      );
      sh(`touch "$1/$(printf 'not\\377utf8')"`, web.path("scratch"));
      await node.delete(web);
      expect([read(data, "file"), read(data, "inner/file"), mountsUnder(node.root)]).toEqual([
        "precious",
        "deep\n",
        [],
      ]);
    },
  );

  test("72257, 135698: the subPath bind of a pod that was deleted while the agent was down is released, with or without records", async ({
    node,
  }) => {
    const host = directoryWith({ "part/file": "precious" });
    for (const name of ["one", "two"])
      await node.run(pod(name, { host: { hostPath: { path: host } } }, subPathOf("host")));
    const { uid } = await node.pod("two");
    await node.stop("SIGKILL");
    rmSync(join(node.root, "volumelet/pods", uid, "volumes"), { recursive: true });
    node.remove("one", "two");
    await node.start();
    await node.clean();
    expect(read(host, "part/file")).toBe("precious");
  });

  test("104980: a subPath that keeps becoming a link never shows what is outside", async ({ node }) => {
    const [host, outside] = [directoryWith({ "part/inside": "" }), directoryWith({ outside: "" })];
    const flip = `for (;;) { fs.renameSync("part", "away"); try { fs.symlinkSync(${JSON.stringify(outside)}, "part"); } catch {} fs.rmSync("part", { recursive: true }); try { fs.renameSync("away", "part"); } catch { fs.rmSync("part", { recursive: true }); fs.renameSync("away", "part"); } }`;
    const flipper = new Daemon(process.execPath, ["-e", flip], { cwd: host });
    const volumeMounts = Array.from({ length: 30 }, (_, index) => ({
      name: "host",
      mountPath: `/${index}`,
      subPath: `part/${index % 2 ? "made" : ""}`,
    }));
    node.write("web", pod("web", { host: { hostPath: { path: host } } }, { main: { volumeMounts } }));
    await node.pod("web", ({ problems, state }) => problems.length > 0 || state === "Running");
    await flipper.stop();
    expect([list(outside), mountsUnder(node.root).filter(({ at }) => existsSync(join(at, "outside")))]).toEqual([
      ["outside"],
      [],
    ]);
  });

  test("what cannot be identified is left alone, with what to do about it", async ({ node }) => {
    const web = await node.run(pod("web"));
    await node.stop();
    const [data, at] = [directoryWith({ file: "precious" }), join(web.directory, "volumes/kubernetes.io~iscsi/disk")];
    sh('mkdir -p "$2"; mount --bind "$1" "$2"', data, at);
    node.remove("web");
    await node.start();
    expect((await node.problem("UnidentifiedVolume")).message).toContain(`umount ${at}`);
    sh('umount "$1"', at);
    await node.clean();
    expect([read(data, "file"), node.daemon.log.match(/is left mounted/g)]).toEqual(["precious", ["is left mounted"]]);
  });

  test("a mount that vanishes is made again, and files written under it meanwhile are kept", async ({ node }) => {
    const disk = directoryWith({ file: "precious" });
    const web = await node.run(boundPair("disk", { local: { path: disk } }), user("web"));
    node.daemon.child.kill("SIGSTOP");
    sh('umount "$1"; echo stray > "$1/stray"', web.path("data"));
    node.daemon.child.kill("SIGCONT");
    await until(() => read(web.path("data", "file")) === "precious");
    await node.delete(web);
    expect(sh('cat "$1"/volumelet/lost+found/*/stray', node.root)).toBe("stray");
  });

  test("a full or read-only disk keeps old content whole and heals, and a pod can go on a full one", async ({
    makeNode,
  }) => {
    const node = makeNode();
    sh('mkdir "$1"; mount -t tmpfs -o size=2m tmpfs "$1"', node.root);
    await node.start();
    node.write("config", configMap("c", { a: "old" }));
    const web = await node.run(pod("web", { c: { configMap: { name: "c" } } }));
    const doomed = await node.run(
      boundPair("disk", { local: { path: directoryWith() } }),
      pod("doomed", { data: uses("disk"), memory: { emptyDir: { medium: "Memory" } } }),
    );
    sh('cat /dev/zero > "$1/filler" 2>/dev/null || true', node.root);
    node.write("config", configMap("c", { a: "new".repeat(100_000) }));
    expect((await node.problem("RefreshFailed")).message).toContain("no space");
    await node.delete(doomed);
    expect(read(web.path("c", "a"))).toBe("old");
    rmSync(join(node.root, "filler"));
    await until(() => read(web.path("c", "a")).startsWith("new"));

    await until(async () => (await node.status()).problems.every(({ reason }) => reason !== "RefreshFailed"));
    sh('mount --bind "$1" "$1"; mount -o remount,bind,ro "$1"', join(node.root, "pods"));
    node.write("config", configMap("c", { a: "last" }));
    expect((await node.problem("RefreshFailed")).message).toContain("read-only");
    sh('umount "$1"', join(node.root, "pods"));
    await until(() => read(web.path("c", "a")) === "last");
  });
});

suite("files in volumes", ["root"], () => {
  test("121472: whatever a crash leaves of an update, the next pass puts right", async ({ node }) => {
    node.write("config", configMap("c", { kept: "1", gone: "1" }));
    const web = await node.run(pod("web", { c: { configMap: { name: "c" } } }));
    const steps = [
      "mkdir $V; printf 2 > $V/kept",
      "printf 2 > $V/added; chmod 644 $V/*",
      "ln -s $V ..data_tmp",
      "mv -T ..data_tmp ..data",
      "ln -s ..data/added added",
      "rm gone",
    ];
    for (const count of steps.keys()) {
      node.write("config", configMap("c", { kept: "1", gone: "1" }));
      await until(() => list(web.path("c")).slice(1).join() === "..data,gone,kept");
      await node.stop("SIGKILL");
      sh(`cd "$1"; V=..2030_01_01_00_00_00.${count}; ${steps.slice(0, count + 1).join("; ")}`, web.path("c"));
      node.write("config", configMap("c", { kept: "2", added: "2" }));
      await node.start();
      await until(() => list(web.path("c")).join() === `${readlinkSync(web.path("c", "..data"))},..data,added,kept`);
      expect([read(web.path("c", "kept")), read(web.path("c", "added"))]).toEqual(["2", "2"]);
    }
  });

  test("114461: a reader that is not root never meets a missing or unreadable file", async ({ node }) => {
    node.write("secret", secret("s", { key: "0" }));
    const web = await node.run(
      pod("web", { s: { secret: { secretName: "s", defaultMode: 0o400 } } }, { securityContext: { fsGroup: 2000 } }),
    );
    const loop =
      'process.setgid(2000); process.setuid(1000); console.log("reading"); while (fs.readFileSync("key", "utf8") !== "end");';
    const reader = new Daemon(process.execPath, ["-e", loop], { cwd: web.path("s") });
    await until(() => reader.log.includes("reading"));
    for (const key of [...Array(40).keys(), "end"].map(String)) {
      node.write("secret", secret("s", { key }));
      await until(() => read(web.path("s", "key")) === key, { everyMs: 1 });
    }
    expect([(await reader.exited)[0], reader.log]).toEqual([0, "reading\n"]);
  });

  test("a reader that has just followed the link still finds the old files, and the next pass removes them", () => {
    const directory = directoryWith();
    const show = (text) =>
      project({ directory, files: new Map([["key", { data: Buffer.from(text), mode: 0o644 }]]) }, () => {});
    expect(show("old")).toBe(false);
    const followed = readlinkSync(join(directory, "..data"));
    expect([show("new"), read(directory, "key"), read(directory, followed, "key")]).toEqual([true, "new", "old"]);
    expect([show("new"), list(directory).includes(followed)]).toEqual([false, false]);
  });

  test("94198: 20 pods make the same subPath at once", async ({ node }) => {
    const names = Array.from({ length: 20 }, (_, index) => `pod-${index}`);
    const host = directoryWith();
    node.write(
      "pods",
      names.map((name) => pod(name, { host: { hostPath: { path: host } } }, subPathOf("host", "a/b/c"))),
    );
    await until(() => mountsUnder(node.root).length === 20);
    expect(node.log).not.toContain("WARN");
  });

  test("an ownership walk that is shared out reaches every file, keeps setuid bits, and follows no link", async ({
    node,
  }) => {
    const [disk, outside] = [directoryWith(), directoryWith({ file: "" })];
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
    const [disk, outside] = [directoryWith({ "a/file": "", "a/dir/hidden": "" }), directoryWith({ file: "" })];
    sh('cd "$1/a"; seq 100 | xargs touch; mount --bind "$2" dir; mount --bind "$2/file" file', disk, outside);
    const host = new Host({ layout: new Layout(node.root), log: silentLog });
    await host.setOwnership(disk, { group: 2000, policy: "Always" }).finally(() => host.close());
    sh('umount "$1/a/dir" "$1/a/file"', disk);
    expect([statSync(`${disk}/a/100`).gid, sh('find "$1" ! -gid 0', outside)]).toEqual([2000, ""]);
  });

  test("an emptyDir goes with its pod, whatever bytes the names in it are made of", async ({ node }) => {
    const web = await node.run(pod("web", { scratch: { emptyDir: {} } }));
    sh(`cd "$1"; mkdir -p "$(printf '\\377/é/plain')"; touch "$(printf '\\377/é/plain/\\303')" é`, web.path("scratch"));
    await node.delete(web);
    expect(node.leftovers).toEqual([]);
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

  test("89776: an OnRootMismatch walk that is cut short is finished", async ({ node }) => {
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

suite("order, and what gets stuck or leaked", ["loop"], () => {
  test("117513, 105536: after a reboot a volume is staged and published again, and a pod that has gone is removed", async ({
    csi: node,
    driver,
  }) => {
    const [web, gone] = [
      await node.run(csiPair(driver, "disk"), user("web")),
      await node.run(csiPair(driver, "other"), user("gone", "other")),
    ];
    put(web.path("data", "file"), "precious");
    await reboot(node);
    node.remove("gone");
    await node.start();
    expect(read((await node.pod("web")).path("data", "file"))).toBe("precious");
    await until(() => !existsSync(gone.directory) && !driver.volumes.get("other").device);
  });

  test("86360, 139660: an unstage that timed out is staged again for a new pod, and finished by the next start", async ({
    csi: node,
    driver,
  }) => {
    node.write("disk", csiPair(driver, "disk"));
    driver.faults.NodeUnstageVolume = (_request, proceed) => proceed().then(failing("DEADLINE_EXCEEDED"));
    await node.delete(await node.run(user("first")));
    await node.problem("NodeUnstageFailed");
    const second = await node.run(user("second"));
    expect(driver.log.slice(-2)).toEqual(["NodeStage", "NodePublish"]);

    // The unstage may come before the pod's directory has gone, and the agent must live until it has.
    const deleted = Promise.resolve().then(() => node.delete(second));
    driver.faults.NodeUnstageVolume = () => deleted.then(() => node.stop()).then(failing("ABORTED"));
    await deleted;
    await until(() => !node.daemon.running);
    driver.faults = {};
    await node.start();
    await node.clean();
    expect(driver.log.slice(-2)).toEqual(["NodeUnstage", "ControllerUnpublish"]);
  });

  test("127004: one claim twice, and two volumes with one handle", async ({ csi: node, driver }) => {
    const pairs = [csiPair(driver, "disk"), csiPair(driver, "alias", { csi: { volumeHandle: "disk" } })].flat();
    const web = await node.run(pairs, pod("web", { a: uses("disk"), b: uses("disk"), c: uses("alias") }));
    put(web.path("a", "file"), "shared");
    expect([
      read(web.path("b", "file")),
      read(web.path("c", "file")),
      driver.requests("NodeStageVolume").length,
    ]).toEqual(["shared", "shared", 1]);
    await node.delete(web);
    await node.clean();
  });

  test.for([
    ["empty", ": >", false],
    ["missing", "rm", false],
    ["empty, as are volumelet's own records", ": >", true],
  ])("108217, 101911: vol_data.json is %s", async ([, damage, recordsToo], { csi: node, driver }) => {
    const web = await node.run(csiPair(driver, "disk"), user("web"));
    await node.stop("SIGKILL");
    sh(`${damage} "$1"`, web.path("data", "../vol_data.json"));
    if (recordsToo) forgetRecords(node);
    node.remove("web");
    await node.start();
    await node.clean();
    await until(() => !driver.volumes.get("disk").device);
    expect(driver.log.slice(-3)).toEqual(["NodeUnpublish", "NodeUnstage", "ControllerUnpublish"]);
  });

  test("122211: a raw block volume that cannot be mapped after a reboot is torn down, with the kubelet's loop device", async ({
    csi: node,
    driver,
  }) => {
    const main = { volumeMounts: [], volumeDevices: [{ name: "data", devicePath: "/dev/data" }] };
    const web = await node.run(
      csiPair(driver, "raw", { volumeMode: "Block" }),
      pod("web", { data: uses("raw") }, { main }),
    );
    await reboot(node);
    sh(
      'truncate -s 1M "$1"; losetup --find "$1"; : > "$1"',
      join(node.root, "plugins/kubernetes.io/csi/volumeDevices/raw/dev", web.uid),
    );
    driver.faults.NodePublishVolume = failing("INTERNAL");
    await node.start();
    await node.problem("NodePublishFailed");
    node.remove("web");
    await node.clean();
    expect([
      loopDevicesOf(node.directory),
      loopDevicesOf(driver.directory),
      list(node.root, "volumelet/lost+found"),
    ]).toEqual([[], [], []]);
  });

  test("109047: 40 pods churn on one claim while calls fail, and each that remains gets it", async ({
    csi: node,
    driver,
  }) => {
    const dice = fc.sample(fc.nat(5), { seed: 1, numRuns: 150, unbiased: true });
    const flaky = (_request, proceed) =>
      [failing("INTERNAL"), () => proceed().then(failing("DEADLINE_EXCEEDED"))][dice.pop()]?.() ?? proceed();
    for (const method of ["NodeStage", "NodePublish", "NodeUnpublish", "NodeUnstage"])
      driver.faults[`${method}Volume`] = flaky;
    node.write("disk", csiPair(driver, "disk"));
    for (let index = 0; index < 40; index++) {
      node.write(`pod-${index}`, user(`pod-${index}`));
      if (index % 4 === 3)
        await node
          .pod(`pod-${index}`, () => true)
          .then(() => node.remove(`pod-${index - 1}`, `pod-${index - 2}`, `pod-${index - 3}`));
    }
    await until(() => list(node.root, "pods").length === 10, { timeoutMs: 90_000 });
    for (let index = 3; index < 40; index += 4)
      expect(mountAt((await node.pod(`pod-${index}`)).path("data")).type).toBe("ext4");
  });
});

suite("dead mounts", ["loop", "fuse"], () => {
  test("31272, 90593: with 50 mounts that never answer, pods come and go, status and plan answer, and SIGTERM ends the agent", async ({
    makeNode,
  }) => {
    const driver = new LoopDriver({ can: [] });
    const stop = await driver.listen();
    const node = await makeNode({
      flags: [`--csi-endpoint=${driver.socket}`, "--volume-stats-agg-period=200ms"],
    }).start();
    const daemons = [];
    driver.faults.NodePublishVolume = ({ targetPath }) => void daemons.push(deadMount(targetPath));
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

  test("96361: when a FUSE daemon dies, the volume is unmounted and mounted afresh, for its pod and for the next", async ({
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
