import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { loopDevicesOf } from "../../harness/isolation/isolation.ts";
import { failsAgain } from "../../harness/storage/csi.ts";
import { FAIL, flexUser, installFlex, LOOP_FLEX, PLAIN, SUCCEED } from "../../harness/storage/flex.ts";
import { loopDevice } from "../../harness/storage/loop.ts";
import { lostAndFound } from "../../harness/storage/volumes.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, list, mountAt, mountsUnder, put, read, sh } from "../../harness/util.ts";

suite("what a flexVolume driver made", ["loop"], () => {
  test("a failed unmount leaves its files and the mounts below", async ({ makeNode }) => {
    const node = makeNode();
    const broken = put(join(node.directory, "broken"), "");
    const mount = `mkdir "$2/below"; mount -t tmpfs tmpfs "$2/below"; touch "$2/state"; ${SUCCEED}`;
    const unmount = `[ -e ${broken} ] && { ${FAIL}; }; umount "$2/below"; rm -r "$2"/*; ${SUCCEED}`;
    installFlex(node, "test/deep", `${PLAIN}\nmount) ${mount};;\nunmount) ${unmount};;`);
    await node.start();
    const web = await node.run(flexUser("web", "test/deep"));
    node.remove("web");
    await failsAgain(node, "web");
    expect([list(web.path("data")), mountsUnder(web.path("data")).length]).toEqual([["below", "state"], 1]);
    rmSync(broken);
    await node.clean();
    expect(lostAndFound(node)).toEqual([]);
  });

  test.for([
    ["attach", `${LOOP_FLEX} "$@"; ${FAIL}`, "detach"],
    ["mountdevice", FAIL, "unmountdevice"],
    ["mount", FAIL, "unmount"],
  ])("a failed %s is undone", async ([command, script, reverse], { makeNode }) => {
    const node = makeNode();
    const calls = installFlex(node, "test/loop", `${command}) ${script};;\n*) exec ${LOOP_FLEX} "$@";;`);
    await node.start();
    node.write("web", flexUser("web", "test/loop", { image: join(node.directory, "disk.img") }));
    await node.problem("FlexCallFailed");
    node.remove("web");
    await node.clean();
    expect(calls().map(([it]) => it)).toContain(reverse);
    expect(loopDevicesOf(node.directory)).toEqual([]);
  });

  test("a directory that the driver left empty is no volume", async ({ makeNode }) => {
    const node = makeNode();
    const calls = installFlex(node, "test/idle", `${PLAIN}\nmount) ${SUCCEED};;`);
    await node.start();
    node.write("web", flexUser("web", "test/idle"));
    await node.problem("NothingPublished");
    node.remove("web");
    await node.clean();
    expect(calls().at(-1)[0]).toBe("unmount");
  });

  test("a cover on the mounts of two pods stays with one when the other goes", async ({ makeNode }) => {
    const node = makeNode();
    const source = directoryWith();
    sh('mount -t tmpfs tmpfs "$1"; mount --make-shared "$1"', source);
    installFlex(node, "test/bind", `${PLAIN}\nmount) mount --bind ${source} "$2"; ${SUCCEED};;`);
    await node.start();
    const [leaving, staying] = await Promise.all(
      ["leaving", "staying"].map((it) => node.run(flexUser(it, "test/bind"))),
    );
    sh('mount -t tmpfs cover "$1"; printf recovered > "$1/file"', source);
    await node.delete(leaving);
    expect([read(staying.path("data", "file")), read(source, "file")]).toEqual(["recovered", "recovered"]);
  });

  test("kubernetes.io/lvm is a driver's name, and a built-in plugin's is not", async ({ makeNode }) => {
    const node = makeNode();
    for (const name of ["lvm", "nfs"])
      installFlex(node, `kubernetes.io/${name}`, `${PLAIN}\nmount) mount -t tmpfs tmpfs "$2"; ${SUCCEED};;`);
    await node.start();
    node.write("shadow", flexUser("shadow", "kubernetes.io/nfs"));
    const web = await node.run(flexUser("web", "kubernetes.io/lvm"));
    expect(mountAt(`${web.directory}/volumes/kubernetes.io~lvm/data`).type).toBe("tmpfs");
    expect((await node.problem("InvalidVolume")).message).toContain("a built-in plugin has that name");
    await node.stop();
    rmSync(join(node.root, "volumelet/pods", web.uid, "volumes"), { recursive: true });
    node.remove("web", "shadow");
    await node.start();
    await node.clean();
  });
});

suite("what a flexVolume driver leaves behind", ["loop", "fuse", "containerd"], () => {
  test("a flexVolume driver that goes after a failed mount is asked to unmount when it is back", async ({ node }) => {
    const cases = `${PLAIN}\nmount) touch "$2/state"; ${FAIL};;\nunmount) rm "$2/state"; ${SUCCEED};;`;
    const calls = installFlex(node, "test/half", cases);
    node.write("web", flexUser("web", "test/half"));
    await node.problem("FlexCallFailed");
    rmSync(join(node.drivers, "test~half"), { recursive: true });
    await node.pod("web", ({ problems }) => problems.some(({ reason }) => reason !== "FlexCallFailed"));
    node.remove("web");
    installFlex(node, "test/half", cases);
    await node.clean();
    expect([calls().at(-1)[0], list(node.root, "volumelet/lost+found")]).toEqual(["unmount", []]);
  });

  test("a flexVolume that is a directory of a disk which stays mounted is detached", async ({ node }) => {
    const device = loopDevice();
    const pool = directoryWith();
    sh('mkfs.ext4 -q "$1"; mount "$1" "$2"; mkdir "$2/part"', device, pool);
    const attach = `attach) echo '{"status":"Success","device":"${device}"}';;`;
    const mount = `mountdevice) mount --bind ${pool}/part "$2"; ${SUCCEED};;`;
    const calls = installFlex(node, "test/pool", `init|detach) ${SUCCEED};;\n${attach}\n${mount}`);
    await node.delete(await node.run(flexUser("web", "test/pool")));
    await node.clean();
    expect(calls().at(-1)[0]).toBe("detach");
  });
});
