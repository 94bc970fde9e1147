import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { boundPair, configMap, pod, secret, uses } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, list, read, sh, until } from "../../harness/util.ts";

suite("what containers get mounted", ["containerd"], () => {
  test("a manifest gives a running pod with every kind of volume, and removing it leaves nothing", async ({
    live: node,
    runtime,
  }) => {
    const host = directoryWith({ given: "host" });
    const disk = directoryWith({ given: "disk" });
    const name = { path: "name", fieldRef: { fieldPath: "metadata.name" } };
    const volumes = {
      scratch: { emptyDir: {} },
      memory: { emptyDir: { medium: "Memory", sizeLimit: "4Mi" } },
      host: { hostPath: { path: host, type: "Directory" } },
      disk: uses("disk"),
      config: { configMap: { name: "settings" } },
      secret: { secret: { secretName: "login" } },
      about: { downwardAPI: { items: [name] } },
      all: {
        projected: {
          sources: [
            { configMap: { name: "settings" } },
            { secret: { name: "login" } },
            { downwardAPI: { items: [name] } },
          ],
        },
      },
    };
    node.write(
      "objects",
      configMap("settings", { colour: "red" }),
      secret("login", { password: "hunter2" }),
      boundPair("disk", { local: { path: disk } }),
    );
    const web = await node.run(pod("web", volumes));

    const files =
      "/host/given /disk/given /config/colour /secret/password /about/name /all/colour /all/password /all/name";
    expect(await runtime.exec("web", `for f in ${files}; do echo $(cat $f); done`)).toBe(
      "host\ndisk\nred\nhunter2\nweb\nred\nhunter2\nweb",
    );
    await runtime.exec("web", "for v in scratch memory host disk; do echo $v > /$v/written; done");
    expect([read(web.path("scratch", "written")), read(web.path("memory", "written"))]).toEqual([
      "scratch\n",
      "memory\n",
    ]);
    for (const volume of ["config", "secret", "about", "all"])
      await expect(runtime.exec("web", `touch /${volume}/x`)).rejects.toThrow("Read-only");

    node.write(
      "objects",
      configMap("settings", { colour: "blue" }),
      secret("login", { password: "hunter2" }),
      boundPair("disk", { local: { path: disk } }),
    );
    await until(async () => (await runtime.exec("web", "cat /config/colour /all/colour")) === "blueblue");

    node.remove("web");
    await node.clean();
    expect(await runtime.sandboxes()).toEqual([]);
    expect([list(node.logs), list(node.logs, "../containers")]).toEqual([[], []]);
    expect([read(host, "written"), read(disk, "written")]).toEqual(["host\n", "disk\n"]);
    expect(node.log).not.toContain("hunter2");
  });

  test("mounts propagate as each volumeMount asks", async ({ live: node, runtime }) => {
    const shared = directoryWith();
    for (const name of ["in", "out"]) mkdirSync(join(shared, name));
    const volumeMounts = ["None", "HostToContainer", "Bidirectional"].map((mode) => ({
      name: "shared",
      mountPath: `/${mode}`,
      mountPropagation: mode,
    }));
    await node.run(
      pod(
        "web",
        { shared: { hostPath: { path: shared } } },
        { main: { volumeMounts, securityContext: { privileged: true } } },
      ),
    );

    sh('mount -t tmpfs tmpfs "$1/in"; touch "$1/in/seen"', shared);
    expect(await runtime.exec("web", "ls /*/in/seen")).toBe("/Bidirectional/in/seen\n/HostToContainer/in/seen");
    await runtime.exec("web", "mount -t tmpfs tmpfs /Bidirectional/out; touch /Bidirectional/out/seen");
    expect(list(shared, "out")).toEqual(["seen"]);
  });

  test("a container gets subPaths, read-only mounts, nested mounts and its volumes' groups", async ({
    live: node,
    runtime,
  }) => {
    const disk = directoryWith({ "web/file": "mine" });
    const volumeMounts = [
      { name: "disk", mountPath: "/own", subPathExpr: "$(POD)" },
      { name: "frozen", mountPath: "/frozen" },
      { name: "config", mountPath: "/config" },
      { name: "scratch", mountPath: "/config/inner" },
    ];
    const volumes = {
      disk: uses("disk"),
      frozen: uses("disk", { readOnly: true }),
      config: { configMap: { name: "c" } },
      scratch: {},
    };
    const main = { volumeMounts, env: [{ name: "POD", valueFrom: { fieldRef: { fieldPath: "metadata.name" } } }] };
    const pair = boundPair("disk", { local: { path: disk } }, { annotations: { "pv.beta.kubernetes.io/gid": "4321" } });
    await node.run(
      pair,
      configMap("c", { a: "b" }),
      pod("web", volumes, { main, securityContext: { runAsUser: 1000, fsGroup: 2000 } }),
    );

    expect(
      await runtime.exec("web", "echo more >> /own/file; touch /config/inner/x; cat /frozen/web/file; id -G"),
    ).toBe("minemore\n0 2000 4321");
    await expect(runtime.exec("web", "touch /frozen/x")).rejects.toThrow("Read-only");
  });
});
