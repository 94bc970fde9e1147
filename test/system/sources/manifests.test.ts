import { closeSync, existsSync, mkdirSync, openSync, renameSync, rmSync, symlinkSync, writeSync } from "node:fs";
import { createServer } from "node:http";
import { dirname, join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { configMap, manifest, pod, secret } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, put, read, run, sh, until } from "../../harness/util.ts";

const web = pod("web", { scratch: { emptyDir: { medium: "Memory" } } });

/** Runs `web` with a file in its emptyDir. Returns a check that the pod has never been torn down. */
async function withCanary(node, ...objects) {
  const running = await node.run(...objects, web);
  put(running.path("scratch", "canary"), "alive");
  return async () => {
    await node.catchUp();
    expect([read(running.path("scratch", "canary")), (await node.pod("web")).uid]).toEqual(["alive", running.uid]);
  };
}

suite("the manifest directory", ["mounts"], () => {
  test("a typo keeps the pod and its Secret's files, across a restart too, and no Secret is stored for it", async ({
    node,
  }) => {
    const objects = [
      secret("s", { password: "hunter2" }),
      pod("web", { s: { secret: { secretName: "s", optional: true } }, scratch: {} }),
    ];
    const running = await node.run(objects);
    put(running.path("scratch", "canary"), "alive");
    const other = await node.run(pod("other"));

    node.write("web", manifest(objects).replace('"containers"', '"contaners"'));
    expect(await node.problem("UnknownField")).toMatchObject({
      file: join(node.manifests, "web.yaml"),
      field: "spec.contaners",
      message: expect.stringContaining('Did you mean "containers"?'),
    });
    await node.restart();
    await node.problem("UnknownField");
    await node.delete(other);
    await node.pod("web");
    expect([read(running.path("s", "password")), read(running.path("scratch", "canary"))]).toEqual([
      "hunter2",
      "alive",
    ]);
    expect((await node.plan()).operations).toEqual([]);
    expect(
      (await run("grep", ["-r", "-e", "hunter2", "-e", btoa("hunter2"), join(node.root, "volumelet")])).stdout,
    ).toBe("");

    node.write("web", objects);
    await until(async () => (await node.status()).problems.length === 0);
  });

  test("an empty file and a directory that has gone count as unread", async ({ node }) => {
    const expectAlive = await withCanary(node);
    node.write("web", "");
    await node.problem("EmptyFile");
    await expectAlive();

    renameSync(node.manifests, `${node.manifests}.away`);
    await node.problem("NotFound");
    await node.restart();
    await node.problem("NotFound");
    renameSync(`${node.manifests}.away`, node.manifests);
    await node.problem("EmptyFile");
    await expectAlive();

    node.write("web", "# nothing, on purpose\n");
    await node.clean();
  });

  test("a pod that moves into a file with a typo stays", async ({ node }) => {
    const expectAlive = await withCanary(node);
    await node.stop();
    node.remove("web");
    node.write("moved", `${manifest(web)}}`);
    await node.start();
    await expectAlive();
    node.write("moved", web);
    await until(async () => (await node.status()).problems.length === 0);
    await expectAlive();
  });

  test("editors' saves and temporary files, and a renamed file, replace no pod", async ({ node }) => {
    const expectAlive = await withCanary(node);
    const file = join(node.manifests, "web.yaml");
    for (const name of [".web.yaml.swp", "#web.yaml#", "4913", "web.yaml.tmp", "web.yaml.bak"])
      put(join(node.manifests, name), manifest(pod("ghost")));
    renameSync(file, `${file}~`);
    await new Promise(setImmediate);
    put(file, `# edited\n${manifest(web)}`);
    await expectAlive();
    renameSync(file, join(node.manifests, "WEB.YML"));
    await expectAlive();
    expect(await node.status()).toMatchObject({ pods: [{ pod: "default/web" }], problems: [] });
  });

  test("a file that is still being written is not read", async ({ node }) => {
    const expectAlive = await withCanary(node, configMap("c", {}));
    const fd = openSync(join(node.manifests, "web.yaml"), "w");
    writeSync(fd, manifest(configMap("c", {})));
    await expectAlive();
    writeSync(fd, `---\n${manifest(web, pod("added"))}`);
    closeSync(fd);
    await node.pod("added");
    await expectAlive();
  });

  test("of two objects with one name the older stays in force, after a restart too", async ({ node }) => {
    const expectAlive = await withCanary(node);
    node.write("a-copy", pod("web", { other: {} }));
    expect((await node.problem("DuplicateObject")).message).toContain("web.yaml:1");
    await node.restart();
    await expectAlive();
  });

  test("a copy never takes the running pod's place: not from above it, and not when its file is renamed", async ({
    node,
  }) => {
    const expectAlive = await withCanary(node);
    const copy = pod("web", { other: {} });
    node.write("web", copy, web);
    await node.problem("DuplicateObject");
    await expectAlive();
    node.write("a-copy", copy);
    await node.catchUp();
    renameSync(join(node.manifests, "web.yaml"), join(node.manifests, "z.yaml"));
    await expectAlive();
  });

  test("a broken file holds up neither the removal nor the replacement of pods that it cannot hold", async ({
    node,
  }) => {
    const other = await node.run(pod("other"));
    const old = await node.run(web);
    put(join(node.manifests, "latin.yaml"), Buffer.from("# caf\xe9\n", "latin1"));
    await node.delete(other);
    await node.stop();
    node.write("web", pod("web", { fresh: {} }));
    await node.start();
    await until(() => !existsSync(old.directory));
  });

  test("another pod under the same UID starts only when the old one has gone", async ({ node }) => {
    const withPath = (path) => pod("web", { host: { hostPath: { path } } }, { metadata: { uid: "same" } });
    await node.run(withPath("/usr"));
    node.write("second", withPath("/etc"));
    node.remove("web");
    await node.pod("web", ({ state, volumes }) => state === "Running" && volumes[0].path === "/etc");
    expect(node.daemon.log).toMatch(/op=removePodDir[\s\S]*op=mount/);
  });

  test("a directory that appears later, symlinked files and a swapped link all work", async ({ makeNode }) => {
    const node = makeNode();
    rmSync(node.manifests, { recursive: true });
    await node.start();
    const elsewhere = directoryWith({
      "1/c.yaml": manifest(configMap("c", { v: "1" })),
      "2/c.yaml": manifest(configMap("c", { v: "2" })),
    });
    symlinkSync("1", join(elsewhere, "current"));
    mkdirSync(node.manifests);
    symlinkSync(join(elsewhere, "current/c.yaml"), join(node.manifests, "c.yaml"));
    const running = await node.run(pod("web", { c: { configMap: { name: "c" } } }));

    symlinkSync("2", join(elsewhere, "next"));
    renameSync(join(elsewhere, "next"), join(elsewhere, "current"));
    await until(() => read(running.path("c", "v")) === "2");
  });

  test("the manifest path may be one file", async ({ makeNode }) => {
    const node = makeNode();
    node.write("ignored", pod("ignored"));
    node.write("web", web);
    await node.start(`--pod-manifest-path=${node.manifests}/web.yaml`);
    await node.delete(await node.pod("web"));
    await node.clean();
  });
});

suite("the manifest URL", ["mounts"], () => {
  test("its pods come and go, and stay while it fails", async ({ makeNode }) => {
    let answer = [200, manifest(web)];
    const server = createServer((request, response) =>
      response.writeHead(request.headers["x-token"] === "open" ? answer[0] : 401).end(answer[1]),
    );
    await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
    const flags = [
      `--manifest-url=http://127.0.0.1:${server.address().port}/pods?key=hunter2`,
      "--manifest-url-header=X-Token:open",
      "--http-check-frequency=50ms",
    ];
    const node = await makeNode({ flags }).start();
    const running = await node.pod("web");

    answer = [500, ""];
    expect((await node.problem("Unreadable")).message).toContain("500");
    await node.restart();
    await node.catchUp();
    expect(existsSync(running.path("scratch"))).toBe(true);

    answer = [200, JSON.stringify({ apiVersion: "v1", kind: "List", items: [] })];
    await node.clean();
    expect(node.log).not.toContain("hunter2");
    server.close();
  });
});

suite("a manifest under the root, and a large one", ["mounts"], () => {
  test("the last good version of a manifest under the root follows the root", async ({ makeNode }) => {
    const node = makeNode();
    node.manifests = dirname(put(join(node.root, "manifests/web.yaml"), manifest(pod("web"))));
    await node.start(`--pod-manifest-path=${node.manifests}`);
    await node.pod("web");
    await node.stop();
    const copy = join(directoryWith(), "root");
    sh('cp -a "$1" "$2"', node.root, copy);
    put(join(copy, "manifests/web.yaml"), "kind: [");
    const { notes } = await node.plan(`--root-dir=${copy}`, `--pod-manifest-path=${copy}/manifests`);
    expect(notes).toMatchObject([{ reason: "LastGoodVersion", file: join(copy, "manifests/web.yaml") }]);
  });

  test("the agent answers while it reads a large manifest", async ({ node }) => {
    const maps = Array.from({ length: 10_000 }, (_, index) => configMap(`map-${index}`, { key: String(index) }));
    node.write("many", maps, pod("web", { last: { configMap: { name: "map-9999" } } }));
    // An agent that reads on its main thread gives at most the answer that it was about to give.
    let answers = 0;
    await until(async () => ++answers && (await node.status()).pods.length > 0);
    expect(answers).toBeGreaterThan(5);
    await node.pod("web");
  });
});
