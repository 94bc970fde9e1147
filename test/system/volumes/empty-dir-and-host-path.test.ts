import { existsSync, statfsSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { pod } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, list, modeOf, mountAt, read, sh } from "../../harness/util.ts";

suite("emptyDir and hostPath", ["mounts"], () => {
  test("an emptyDir is on disk or in memory, writable by all, and only there if a container uses it", async ({
    node,
  }) => {
    const volumes = { disk: { emptyDir: {} }, bare: {}, memory: { emptyDir: { medium: "Memory", sizeLimit: "3Mi" } } };
    const manifest = pod("web", volumes);
    manifest.spec.volumes.push({ name: "unused", emptyDir: {} });
    const web = await node.run(manifest);

    expect(list(web.directory, "volumes/kubernetes.io~empty-dir")).toEqual(["bare", "disk", "memory"]);
    expect(["disk", "bare", "memory"].map((name) => modeOf(web.path(name)))).toEqual(["777", "777", "1777"]);
    const { blocks, bsize } = statfsSync(web.path("memory"));
    expect([mountAt(web.path("disk")), mountAt(web.path("memory")).type, blocks * bsize]).toEqual([
      undefined,
      "tmpfs",
      3 << 20,
    ]);
    await node.delete(web);
    await node.clean();
  });

  test("each hostPath type is checked, and teardown leaves the path alone", async ({ node }) => {
    const host = directoryWith({ file: "kept", "directory/file": "kept" });
    const server = createServer().listen(join(host, "socket"));
    const at = (name, type) => ({ hostPath: { path: name.startsWith("/") ? name : join(host, name), type } });
    const good = {
      a: at("directory", "Directory"),
      b: at("file", "File"),
      c: at("socket", "Socket"),
      d: at("/dev/null", "CharDevice"),
      e: at("new/directory", "DirectoryOrCreate"),
      f: at("new-file", "FileOrCreate"),
      g: at("absent"),
    };
    await node.delete(await node.run(pod("good", good)));
    expect([
      modeOf(join(host, "new/directory")),
      modeOf(join(host, "new-file")),
      read(host, "directory/file"),
      existsSync(join(host, "absent")),
    ]).toEqual(["755", "644", "kept", false]);

    const bad = {
      a: at("file", "Directory"),
      b: at("directory", "FileOrCreate"),
      c: at("absent", "Socket"),
      d: at("/dev/null", "BlockDevice"),
      e: at("absent/file", "FileOrCreate"),
    };
    node.write("bad", pod("bad", bad));
    const { problems } = await node.pod("bad", (it) => it.problems.length === 5);
    expect(problems.map(({ message }) => message.replace(`${host}/`, ""))).toEqual([
      "hostPath type check failed: file is not a directory: it is a file",
      "hostPath type check failed: directory is not a file: it is a directory",
      "hostPath type check failed: absent is not a socket file: it does not exist",
      "hostPath type check failed: /dev/null is not a block device: it is a character device",
      "hostPath type check failed: absent/file is not a file: it cannot be made, because its directory does not exist",
    ]);
    server.close();
  });
});

suite("an emptyDir with odd names", ["root"], () => {
  test("an emptyDir goes with its pod, whatever bytes the names in it are made of", async ({ node }) => {
    const web = await node.run(pod("web", { scratch: { emptyDir: {} } }));
    sh(`cd "$1"; mkdir -p "$(printf '\\377/é/plain')"; touch "$(printf '\\377/é/plain/\\303')" é`, web.path("scratch"));
    await node.delete(web);
    expect(node.leftovers).toEqual([]);
  });
});

suite("huge pages", ["root"], () => {
  test("a HugePages emptyDir has the page size that the pod asks for", async ({ node }) => {
    const main = { resources: { limits: { "hugepages-2Mi": "2Mi", memory: "32Mi" } } };
    const web = await node.run(pod("web", { pages: { emptyDir: { medium: "HugePages" } } }, { main }));
    expect(mountAt(web.path("pages"))).toMatchObject({
      type: "hugetlbfs",
      options: expect.arrayContaining(["pagesize=2M"]),
    });
    await node.delete(web);
  });
});
