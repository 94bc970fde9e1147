import { readlinkSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { project } from "../../../plugins/host/tasks/atomic-directory.ts";
import { test } from "../../harness/fixtures.ts";
import { boundPair, configMap, pod, secret, uses } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { Daemon, directoryWith, list, modeOf, mountAt, read, sh, until } from "../../harness/util.ts";

suite("files from objects", ["mounts"], () => {
  test("items, modes, binaryData, stringData and optional sources, in the kubelet's layout", async ({ node }) => {
    const items = [
      { key: "a", path: "deep/er/a", mode: 0o400 },
      { key: "bytes", path: "bytes" },
      { key: "absent", path: "absent" },
    ];
    const volumes = {
      config: { configMap: { name: "c", items, optional: true, defaultMode: 0o640 } },
      secret: { secret: { secretName: "s" } },
      none: { secret: { secretName: "absent", optional: true } },
      about: {
        downwardAPI: {
          items: [
            { path: "labels", fieldRef: { fieldPath: "metadata.labels" } },
            { path: "memory", resourceFieldRef: { containerName: "main", resource: "limits.memory", divisor: "1Mi" } },
          ],
        },
      },
    };
    const more = { metadata: { labels: { b: "2", a: "1" } }, main: { resources: { limits: { memory: "64Mi" } } } };
    const objects = [
      configMap("c", { a: "text", unused: "x" }, { binaryData: { bytes: "AP8=" } }),
      secret("s", { both: "plain" }, { data: { both: "b2xk", coded: "Y29kZWQ=" } }),
    ];
    const web = await node.run(objects, pod("web", volumes, more));

    expect(list(web.path("config")).map((name) => name.replace(/\d[\d_.]+/, "T"))).toEqual([
      "..T",
      "..data",
      "bytes",
      "deep",
    ]);
    expect([
      readlinkSync(web.path("config", "deep")),
      modeOf(web.path("config", "deep/er/a")),
      modeOf(web.path("config", "bytes")),
    ]).toEqual(["..data/deep", "400", "640"]);
    expect(sh('od -An -tx1 "$1"', web.path("config", "bytes"))).toBe("00 ff");
    expect([
      read(web.path("secret", "both")),
      read(web.path("secret", "coded")),
      mountAt(web.path("secret")).type,
    ]).toEqual(["plain", "coded", "tmpfs"]);
    expect([
      read(web.path("about", "labels")),
      read(web.path("about", "memory")),
      list(web.path("none", "..data")),
    ]).toEqual(['a="1"\nb="2"', "64", []]);
  });

  test("a change is shown at once; a deleted object leaves the files and says so", async ({ node }) => {
    node.write("config", configMap("c", { old: "1", kept: "1" }));
    const web = await node.run(pod("web", { c: { configMap: { name: "c" } } }));

    node.write("config", configMap("c", { new: "2", kept: "2" }));
    await until(() => list(web.path("c")).slice(1).join() === "..data,kept,new");
    expect(read(web.path("c", "kept"))).toBe("2");

    node.remove("config");
    expect(await node.problem("ConfigMapNotFound")).toMatchObject({ pod: "default/web", volume: "c" });
    expect(read(web.path("c", "kept"))).toBe("2");
  });

  test("what is missing is named, and the pod starts when it comes", async ({ node }) => {
    const token = { projected: { sources: [{ serviceAccountToken: { path: "token" } }] } };
    node.write("token", pod("token", { token }));
    node.write("web", secret("login", { password: "x" }), pod("web", { s: { secret: { secretName: "logn" } } }));
    expect((await node.problem("SecretNotFound")).message).toBe('Secret "logn" not found. Did you mean "login"?');
    expect((await node.problem("TokenNeedsCluster")).message).toContain("needs a cluster");

    node.write("late", secret("logn", { password: "y" }));
    expect(read((await node.pod("web")).path("s", "password"))).toBe("y");
  });
});

suite("an update of files", ["root"], () => {
  test("whatever a crash leaves of an update, the next pass puts right (kubernetes#121472)", async ({ node }) => {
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

  test("a reader that is not root never meets a missing or unreadable file (kubernetes#114461)", async ({ node }) => {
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
});

suite("a volume that cannot be set up", ["mounts"], () => {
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
