// Mounts inside read-only and projected volumes, as a container sees them.
import { readlinkSync } from "node:fs";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { configMap, container, IDLE, pod, secret } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, list, until } from "../../harness/util.ts";

const login = secret("login", { password: "hunter2" });
const LOGIN = { secret: { secretName: "login" } };
const passwordAt = (mountPath) => ({ name: "login", mountPath, subPath: "password" });

suite("nested mounts", ["containerd"], () => {
  test.for(["outer first", "inner first"])(
    "%s: they start, and outlast updates of the outer volume",
    async (order, { live: node, runtime }) => {
      const items = ["a", "replaced", "sub/b", "sub/later"].map((path) => ({ key: path.replace("sub/", ""), path }));
      const volumes = {
        config: { configMap: { name: "settings", items, optional: true } },
        login: LOGIN,
        scratch: {},
        file: { hostPath: { path: `${directoryWith({ file: "host" })}/file` } },
      };
      const volumeMounts = [
        { name: "config", mountPath: "/config" },
        ...["new", "deep/er/new", "sub/new", "replaced"].map((path) => passwordAt(`/config/${path}`)),
        { name: "file", mountPath: "/config/file" },
        { name: "scratch", mountPath: "/config/sub/scratch" },
        { name: "login", mountPath: "/config/login" },
        { name: "config", mountPath: "/config/login/a", subPath: "a" },
      ];
      if (order === "inner first") volumeMounts.reverse();
      node.write("settings", configMap("settings", { a: "1", b: "1", replaced: "own" }));
      const main = { volumeMounts, terminationMessagePath: "/config/message" };
      const web = await node.run(login, pod("web", volumes, { main }));
      const { id } = await runtime.running("web");
      await runtime.exec("web", "printf kept > /config/sub/scratch/file");
      const cat = (names) => runtime.exec("web", `cd /config; for name in ${names}; do cat $name; echo; done | xargs`);
      const inner = "new deep/er/new sub/new replaced login/password file sub/scratch/file";
      const expected = "hunter2 hunter2 hunter2 hunter2 hunter2 host kept";
      expect(await cat(`a sub/b login/a ${inner}`)).toBe(`1 1 1 ${expected}`);

      node.write("settings", configMap("settings", { a: "2", later: "2", replaced: "own" }));
      await until(
        async () =>
          (await cat("a")) === "2" && list(web.path("config")).filter((it) => it.startsWith("..")).length === 2,
      );
      expect(await cat(`sub/later ${inner}`)).toBe(`2 ${expected}`);
      expect(await runtime.exec("web", "ls /config/sub | xargs")).toBe("later new scratch");

      const version = readlinkSync(web.path("config", "..data"));
      await node.restart();
      await node.pod("web");
      expect(readlinkSync(web.path("config", "..data"))).toBe(version);
      expect(await cat(inner)).toBe(expected);
      expect((await runtime.running("web")).id).toBe(id);
      await node.delete(web);
      await node.clean();
    },
  );

  test("a key that one container covers is still there for another", async ({ live: node, runtime }) => {
    const config = { name: "config", mountPath: "/config" };
    const web = pod(
      "web",
      { config: { configMap: { name: "settings" } }, login: LOGIN },
      { main: { volumeMounts: [config, passwordAt("/config/a")] } },
    );
    web.spec.containers.push(container("other", IDLE, { volumeMounts: [config] }));
    await node.run(login, configMap("settings", { a: "own" }), web);
    expect(await runtime.exec("web", "cat /config/a")).toBe("hunter2");
    expect(await runtime.exec("web", "cat /config/a", "other")).toBe("own");
  });

  test("in a read-only emptyDir, and in a ConfigMap at /etc", async ({ live: node, runtime }) => {
    const volumeMounts = [
      { name: "scratch", mountPath: "/scratch", subPath: "part", readOnly: true },
      passwordAt("/scratch/new"),
      { name: "config", mountPath: "/etc" },
    ];
    const volumes = { scratch: {}, login: LOGIN, config: { configMap: { name: "settings" } } };
    await node.run(login, configMap("settings", { a: "1" }), pod("web", volumes, { main: { volumeMounts } }));
    expect(await runtime.exec("web", "cat /scratch/new /etc/a /etc/hostname; ! touch /scratch/x")).toBe("hunter21web");
  });

  test("nothing is made in a hostPath that the pod has read-only", async ({ live: node, runtime }) => {
    const path = directoryWith();
    const volumeMounts = [{ name: "host", mountPath: "/host", readOnly: true }, passwordAt("/host/new")];
    node.write("web", login, pod("web", { host: { hostPath: { path } }, login: LOGIN }, { main: { volumeMounts } }));
    await until(async () =>
      (await runtime.containers("web")).some(({ message }) => message.includes("read-only file system")),
    );
    expect(list(path)).toEqual([]);
  });
});
