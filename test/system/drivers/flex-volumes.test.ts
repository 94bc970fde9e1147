import { cpSync, existsSync, rmSync, statfsSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { loopDevicesOf } from "../../harness/isolation/isolation.ts";
import { claim, persistentVolume, pod, secret, storageClass, uses } from "../../harness/objects.ts";
import { installFlex, PLAIN } from "../../harness/storage/flex.ts";
import { suite } from "../../harness/suite.ts";
import { TOP } from "../../harness/tools.ts";
import { directoryWith, mountAt, mountsUnder, put, read, run, until } from "../../harness/util.ts";

const FIXTURES = join(TOP, "fixtures/flex");
const flex = (name, more = {}) => ({ flexVolume: { driver: `test/${name}`, ...more } });
const install = (node, name, cases) => installFlex(node, `test/${name}`, cases);

suite("the attachable flex driver", ["loop"], () => {
  test("its whole life on a loop device, with two pods on one device mount", async ({ makeNode }) => {
    const node = makeNode();
    const calls = install(node, "loop", `*) exec ${FIXTURES}/example~loop/loop "$@";;`);
    await node.start();
    const image = join(directoryWith(), "disk.img");
    const storage = (size) => [
      storageClass("flex", "kubernetes.io/no-provisioner", { allowVolumeExpansion: true }),
      persistentVolume("disk", {
        ...flex("loop", { fsType: "xfs", options: { image, size: "320M" } }),
        capacity: { storage: "320Mi" },
        storageClassName: "flex",
      }),
      claim("data", { storageClassName: "flex", size }),
    ];
    node.write("storage", storage("320Mi"));
    const [first, second] = await Promise.all(
      ["first", "second"].map((name) => node.run(pod(name, { data: uses("data") }))),
    );
    put(first.path("data", "file"), "shared");
    const global = join(node.root, "plugins/kubernetes.io/flexvolume/test/loop/mounts/disk");
    const [device] = loopDevicesOf(image);
    expect([mountAt(global).type, first.path("data"), read(second.path("data", "file"))]).toEqual([
      "xfs",
      `${first.directory}/volumes/test~loop/disk`,
      "shared",
    ]);
    expect((await node.plan()).operations).toEqual([]);

    node.write("storage", storage("640Mi"));
    await until(() => statfsSync(global).blocks * statfsSync(global).bsize > 500 << 20);
    await until(async () => (await node.status()).claims[0].capacity === "640Mi");
    // A kill before the new size is on disk would have it grown again, which is harmless.
    await until(async () => (await node.plan()).operations.length === 0);
    await node.restart();
    await node.delete(first);
    expect(mountAt(global)).toBeDefined();
    await node.delete(second);
    await node.clean();
    expect(loopDevicesOf(image)).toEqual([]);

    const options = JSON.stringify({
      image,
      "kubernetes.io/fsType": "xfs",
      "kubernetes.io/pvOrVolumeName": "disk",
      "kubernetes.io/readwrite": "rw",
      size: "320M",
    });
    const sizes = [String(640 << 20), String(320 << 20)];
    expect(calls().filter(([command]) => !/^(init|mount|unmount)$/.test(command))).toEqual([
      ["getvolumename", options],
      ["attach", options, "node-1"],
      ["waitforattach", device, options],
      ["mountdevice", global, device, options],
      ["expandvolume", options, global, ...sizes],
      ["expandfs", options, device, global, ...sizes],
      ["unmountdevice", global],
      ["detach", "disk", "node-1"],
    ]);
    expect(read((await node.run(pod("third", { data: uses("data") }))).path("data", "file"))).toBe("shared");
  });

  test("two pods' inline volumes of one name are never mixed up", async ({ makeNode }) => {
    const node = await makeNode({ flags: [`--volume-plugin-dir=${FIXTURES}`] }).start();
    const on = (image) => ({
      data: { flexVolume: { driver: "example/loop", options: { image: join(node.directory, image) } } },
    });
    const first = await node.run(pod("first", on("one.img")));
    put(first.path("data", "file"), "");
    node.write("second", pod("second", on("two.img")));
    await node.pod("second", ({ volumes }) => volumes[0]?.waitingFor?.includes("same name"));
    await node.delete(first);
    expect(existsSync((await node.pod("second")).path("data", "file"))).toBe(false);
  });
});

suite("flex drivers", ["root"], () => {
  test("the plain driver is picked up, replaced and removed while the agent runs", async ({ node }) => {
    const path = directoryWith({ file: "mine" });
    node.write("web", pod("web", { data: { flexVolume: { driver: "example/directory", options: { path } } } }));
    expect((await node.problem("DriverNotFound")).message).toContain("example~directory/directory");
    cpSync(FIXTURES, node.drivers, { recursive: true });
    const web = await node.pod("web");

    const program = join(node.drivers, "example~directory/directory");
    put(program, "#!/bin/sh\necho oops\n");
    expect((await node.problem("DriverBroken")).message).toContain("no JSON answer: oops");
    rmSync(join(program, ".."), { recursive: true });
    await until(async () => (await node.status()).drivers.map(({ name }) => name).join() === "example/loop");
    expect(read(web.path("data", "file"))).toBe("mine");

    cpSync(FIXTURES, node.drivers, { recursive: true });
    await node.delete(web);
    expect(read(path, "file")).toBe("mine");
  });

  test("mount gets the kubelet's options, and the Secret reaches no log, error or file", async ({ node }) => {
    const mark = join(node.directory, "failed-once");
    const calls = install(
      node,
      "args",
      `${PLAIN}\nmount) [ -e ${mark} ] || { touch ${mark}; echo "cannot use $3"; exit 1; }; mount -t tmpfs tmpfs "$2"; echo '{"status":"Success"}';;`,
    );
    const volume = flex("args", {
      fsType: "ext4",
      secretRef: { name: "key" },
      options: { shell: "$(touch /tmp/x); <b>" },
    });
    const web = await node.run(
      secret("key", { password: "hunter2" }),
      pod("web", { data: volume }, { securityContext: { fsGroup: 2000 }, serviceAccountName: "robot" }),
    );

    const [, directory, options] = calls().findLast(([command]) => command === "mount");
    expect([directory, statSync(directory).gid]).toEqual([web.path("data"), 2000]);
    const own = {
      fsType: "ext4",
      readwrite: "rw",
      pvOrVolumeName: "data",
      "pod.name": "web",
      "pod.namespace": "default",
      "pod.uid": web.uid,
      "serviceAccount.name": "robot",
      "mounterArgs.FsGroup": "2000",
      "secret/password": btoa("hunter2"),
    };
    expect(JSON.parse(options)).toEqual({
      ...Object.fromEntries(Object.entries(own).map(([key, value]) => [`kubernetes.io/${key}`, value])),
      ...volume.flexVolume.options,
    });
    expect(node.log).toContain("cannot use");
    expect(node.log + (await run("grep", ["-r", "", node.root])).stdout).not.toMatch(
      new RegExp(`hunter2|${btoa("hunter2")}`),
    );
    await node.delete(web);
  });

  test("drivers in the wild are coped with, and a broken one hides no other", async ({ node }) => {
    const mount = 'mount -t tmpfs tmpfs "$2"';
    install(
      node,
      "noisy",
      `${PLAIN}\nmount) ${mount}; echo 'warning {'; echo 'more noise' > /dev/stderr; echo '{"status": "Success"} done';;`,
    );
    install(node, "stderr", `${PLAIN}\nmount) ${mount}; echo '{"status": "Success"}' >&2;;`);
    install(
      node,
      "bare",
      `init) echo '{"status":"Success"}';;\nmount) ${mount}; (sleep 600 &); echo '{"status":"success"}';;`,
    );
    install(
      node,
      "failed",
      `${PLAIN}\nmount) echo '{"status": "Failed", "message": "out of \\u001b[31mtape"}'; exit 0;;`.replace(
        'echo \'{"status": "Failed',
        'printf %s \'{"status": "Failed',
      ),
    );
    put(join(node.drivers, "test~lame/lame"), "not executable");
    node.write("failed", pod("failed", { data: flex("failed") }));
    const web = await node.run(pod("web", { a: flex("noisy"), b: flex("stderr"), c: flex("bare") }));

    expect(mountsUnder(web.directory)).toHaveLength(3);
    expect((await node.problem("FlexCallFailed")).message).toContain("test/failed mount failed: out of");
    expect((await node.problem("DriverBroken")).message).toContain("not executable");
    expect((await node.cli(["status"])).stdout + node.log).not.toContain("\u001b");
    node.remove("web", "failed");
    await node.clean();
  });

  test("a hung driver is killed with its children", async ({ makeNode }) => {
    const node = makeNode({ flags: ["--volume-operation-timeout=1s"] });
    const pids = join(node.directory, "pids");
    install(node, "hung", `${PLAIN}\nmount) sleep 600 & echo $$ $! >> ${pids}; wait;;`);
    await node.start();
    node.write("web", pod("web", { data: flex("hung") }));
    await node.problem("TimedOut");
    await until(() =>
      read(pids)
        .split(/\s/, 2)
        .every((pid) => !existsSync(`/proc/${pid}`)),
    );
    node.remove("web");
    await node.clean();
  });
});
