import { existsSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { configMap, pod } from "../../harness/objects.ts";
import { subPathOf } from "../../harness/storage/volumes.ts";
import { suite } from "../../harness/suite.ts";
import { Daemon, directoryWith, list, modeOf, mountsUnder, put, read, sh, until } from "../../harness/util.ts";

const bindOf = (web, volume) => join(web.directory, "volume-subpaths", volume, "main/0");

suite("subPath", ["mounts"], () => {
  test("it is made with the volume's mode, may follow a link inside the volume, and is released", async ({ node }) => {
    const host = directoryWith({ "real/file": "kept" });
    sh('chmod 751 "$1"', host);
    symlinkSync(join(host, "real"), join(host, "link"));
    const web = await node.run(pod("web", { host: { hostPath: { path: host } } }, subPathOf("host", "link/new/dir")));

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
    const host = directoryWith();
    const outside = directoryWith();
    symlinkSync(outside, join(host, "link"));
    symlinkSync(join(outside, "absent"), join(host, "dangling"));
    node.write("web", pod("web", { host: { hostPath: { path: host } } }, subPathOf("host", subPath)));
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

suite("a subPath under stress", ["mounts"], () => {
  test("the subPath bind of a pod that was deleted while the agent was down is released, with or without records (kubernetes#72257, #135698)", async ({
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

  test("a subPath that keeps becoming a link never shows what is outside (kubernetes#104980)", async ({ node }) => {
    const host = directoryWith({ "part/inside": "" });
    const outside = directoryWith({ outside: "" });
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
});

suite("a subPath that pods share", ["root"], () => {
  test("20 pods make the same subPath at once (kubernetes#94198)", async ({ node }) => {
    const names = Array.from({ length: 20 }, (_, index) => `pod-${index}`);
    const host = directoryWith();
    node.write(
      "pods",
      names.map((name) => pod(name, { host: { hostPath: { path: host } } }, subPathOf("host", "a/b/c"))),
    );
    await until(() => mountsUnder(node.root).length === 20);
    expect(node.log).not.toContain("WARN");
  });
});

suite("a subPath under a running container", ["containerd", "loop"], () => {
  test("a subPath stays bound while its container ends, and what that writes last is kept", async ({ live: node }) => {
    const data = directoryWith();
    const last = "touch /part/stopping; while [ ! -e /part/go ]; do sleep 0.1; done; echo bye > /part/last; exit 0";
    const main = {
      command: ["sh", "-c", `trap '${last}' TERM; touch /part/up; while :; do sleep 1000 & wait; done`],
      volumeMounts: [{ name: "data", mountPath: "/part", subPath: "part" }],
    };
    await node.run(pod("web", { data: { hostPath: { path: data } } }, { main, terminationGracePeriodSeconds: 600 }));
    await until(() => existsSync(join(data, "part/up")));
    node.remove("web");
    await until(() => existsSync(join(data, "part/stopping")));
    expect(node.leftovers.filter((path) => path.includes("volume-subpaths"))).toHaveLength(1);
    put(join(data, "part/go"), "");
    await node.clean();
    expect(read(data, "part/last")).toBe("bye\n");
  });

  test("containers start on a subPath of a ConfigMap that keeps changing (kubernetes#127602)", async ({
    live: node,
  }) => {
    const main = { command: ["cat", "/file"], volumeMounts: [{ name: "c", mountPath: "/file", subPath: "key" }] };
    let version = 0;
    const change = () => node.write("config", configMap("c", { key: String(version++) }));
    change();
    const changing = setInterval(change, 10);
    node.write(
      "pods",
      [0, 1, 2].map((index) =>
        pod(`pod-${index}`, { c: { configMap: { name: "c" } } }, { main, restartPolicy: "Never" }),
      ),
    );
    const ended = await Promise.all(
      [0, 1, 2].map((index) => node.pod(`pod-${index}`, ({ phase }) => /Succeeded|Failed/.test(phase))),
    ).finally(() => clearInterval(changing));
    expect(ended.map(({ phase }) => phase)).toEqual(["Succeeded", "Succeeded", "Succeeded"]);
  });
});
