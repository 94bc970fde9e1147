import { existsSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { boundPair, configMap, pod, uses } from "../../harness/objects.ts";
import { user } from "../../harness/storage/csi.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, mountsUnder, put, read, sh, until } from "../../harness/util.ts";

suite("data is kept", ["mounts"], () => {
  test.for(["", "Memory"])(
    "what is bound inside an emptyDir %j is untouched, and the pod goes (kubernetes#136504)",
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

  test("what cannot be identified is left alone, with what to do about it", async ({ node }) => {
    const web = await node.run(pod("web"));
    await node.stop();
    const data = directoryWith({ file: "precious" });
    const at = join(web.directory, "volumes/kubernetes.io~iscsi/disk");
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

suite("data under running containers", ["containerd", "loop"], () => {
  test("across a restart during a long preStop hook, volumes stay until the container has ended (kubernetes#113979)", async ({
    live: node,
  }) => {
    const out = directoryWith();
    const script = "touch /out/stopping; while [ ! -e /out/go ]; do sleep 0.1; done; cp /memory/file /out/copy";
    const volumes = { out: { hostPath: { path: out } }, memory: { emptyDir: { medium: "Memory" } } };
    const web = await node.run(
      pod("web", volumes, {
        terminationGracePeriodSeconds: 600,
        main: { lifecycle: { preStop: { exec: { command: ["sh", "-c", script] } } } },
      }),
    );
    put(web.path("memory", "file"), "precious");
    node.remove("web");
    await until(() => existsSync(join(out, "stopping")));
    await node.restart();
    await node.pod("web", ({ waitingFor }) => waitingFor === "its containers to stop");
    put(join(out, "go"), "");
    await node.clean();
    expect(read(out, "copy")).toBe("precious");
  });

  test("a container never starts on the bare directory under a mount that has gone", async ({
    live: node,
    runtime,
  }) => {
    const disk = directoryWith({ file: "precious" });
    const main = { command: ["sh", "-c", "cat /data/file >> /out/seen; exec sleep 1000"] };
    const out = directoryWith();
    const web = await node.run(
      boundPair("disk", { local: { path: disk } }),
      pod("web", { data: uses("disk"), out: { hostPath: { path: out } } }, { main }),
    );
    await until(() => read(out, "seen") === "precious");
    node.daemon.child.kill("SIGSTOP");
    await runtime.cri.StopContainer({ containerId: (await runtime.running("web")).id, timeout: 0 });
    sh('umount "$1"', web.path("data"));
    node.daemon.child.kill("SIGCONT");
    await node.pod("web", ({ containers: [it] }) => it.restarts === 1 && it.state === "running");
    await until(() => read(out, "seen") === "preciousprecious");
  });
});
