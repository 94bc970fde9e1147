import { existsSync, renameSync } from "node:fs";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { boundPair, claim, csiPair, pod, secret, uses } from "../../harness/objects.ts";
import { idOf } from "../../harness/runtime/containers.ts";
import { pathsSentTo } from "../../harness/storage/csi.ts";
import { asFormat1, recordFiles, useRoot } from "../../harness/storage/roots.ts";
import { MEMORY } from "../../harness/storage/volumes.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, list, mountsUnder, put, read, sh, until } from "../../harness/util.ts";

suite("a root that is moved or copied", ["loop", "containerd"], () => {
  test("records name no place, but for what a driver was told", async ({ makeNode }) => {
    const node = makeNode();
    node.flags.push(`--volume-plugin-dir=${node.root}/flex`, `--pod-logs-dir=${node.root}/logs`);
    await node.start();
    await node.run(claim("own"), pod("web", { own: uses("own"), memory: MEMORY }));
    await node.stop();
    expect(recordFiles(node.root).filter((file) => read(file).includes(node.root))).toEqual([]);
  });

  test("pods run on when the root is renamed under them, and are torn down at the new place", async ({
    live: node,
    runtime,
  }) => {
    await node.run(pod("web", { scratch: {}, memory: MEMORY }));
    const id = await idOf(runtime, "web");
    await node.stop();
    asFormat1(node.root);
    const old = node.root;
    useRoot(node, `${old}-moved`);
    renameSync(old, node.root);

    await node.start();
    const web = await node.pod("web");
    await runtime.exec("web", "echo later > /memory/file");
    expect(read(web.path("memory", "file"))).toBe("later\n");
    expect(await idOf(runtime, "web")).toBe(id);
    await node.delete(web);
    await node.clean();
    expect(await runtime.sandboxes()).toEqual([]);
    expect(existsSync(old)).toBe(false);
  });

  const listing = (root) => sh('find "$1" -printf "%p %i %s\\n" | sort', root);

  test.for([1, 2])(
    "the agent on a copy in format %i leaves the original and its running pod alone",
    async (format, { makeNode, runtime, driver }) => {
      const node = await makeNode({ runtime, flags: [`--csi-endpoint=${driver.socket}`] }).start();
      const volumes = {
        data: uses("data"),
        disk: uses("disk"),
        scratch: {},
        login: { secret: { secretName: "login" } },
      };
      node.write(
        "objects",
        csiPair(driver, "data"),
        boundPair("disk", { local: { path: directoryWith() } }),
        secret("login", { key: "x" }),
      );
      const web = await node.run(pod("web", volumes));
      const id = await idOf(runtime, "web");
      put(web.path("scratch", "file"), "kept");
      await node.stop();
      const old = node.root;
      if (format === 1) asFormat1(old);
      const before = [listing(old), mountsUnder(old)];
      const calls = pathsSentTo(driver).length;

      useRoot(node, `${old}-copy`);
      sh(
        'mkdir "$2"; tar -C "$1" --one-file-system --exclude=agent.sock --exclude=kubelet.sock -c . | tar -C "$2" -x',
        old,
        node.root,
      );
      node.remove("web");
      await node.start();
      // The disk is not taken from the original, whose mount the problem names.
      await until(async () => JSON.stringify((await node.status()).volumes).includes(`${old}/plugins/`));
      await until(() => list(node.root, "pods").length === 0);
      expect(driver.requests("NodeUnstageVolume")).toEqual([]);
      expect(
        pathsSentTo(driver)
          .slice(calls)
          .filter((path) => !path.startsWith(`${node.root}/`)),
      ).toEqual([]);
      expect([listing(old), mountsUnder(old)]).toEqual(before);
      expect(await idOf(runtime, "web")).toBe(id);

      await node.stop();
      useRoot(node, old);
      await node.start();
      await node.clean();
    },
  );

  test("after a reboot a pod starts on the copy, although its old sandbox names the original", async ({
    live: node,
    runtime,
  }) => {
    await node.run(
      pod(
        "web",
        { scratch: {} },
        { main: { volumeMounts: [{ name: "scratch", mountPath: "/scratch", subPath: "part" }] } },
      ),
    );
    await runtime.exec("web", "echo first > /scratch/file");
    await node.stop();
    for (const { id } of await runtime.sandboxes()) await runtime.cri.StopPodSandbox({ podSandboxId: id });
    const old = node.root;
    const before = listing(old);
    useRoot(node, `${old}-copy`);
    sh('cp -a "$1" "$2"', old, node.root);

    await node.start();
    await runtime.exec("web", "echo second >> /scratch/file");
    const web = await node.pod("web");
    expect(read(web.path("scratch", "part/file"))).toBe("first\nsecond\n");
    await node.delete(web);
    expect(await runtime.sandboxes()).toEqual([]);
    expect(listing(old)).toBe(before);
  });
});
