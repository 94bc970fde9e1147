import { mkdirSync, statSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { suite } from "../../harness/suite.ts";
import { list, put, read, sh, volumelet } from "../../harness/util.ts";

suite("the root directory", ["mounts"], () => {
  test("it is 0750, a shared mount, and locked", async ({ makeNode }) => {
    const node = makeNode();
    sh('mount --bind "$1" "$1"; mount --make-private "$1"', node.directory);
    await node.start();
    expect([statSync(node.root).mode & 0o777, sh('findmnt -n -o PROPAGATION "$1"', node.root)]).toEqual([
      0o750,
      "shared",
    ]);

    const second = await volumelet(node.flags);
    expect([second.status, second.stderr]).toEqual([
      1,
      expect.stringContaining(`locked by another volumelet, process ${node.daemon.child.pid}`),
    ]);
    await node.restart();
    expect(sh('findmnt -n "$1" | wc -l', node.root)).toBe("1");
  });

  test("a live kubelet's is refused, and not touched", async ({ makeNode }) => {
    const node = makeNode();
    mkdirSync(join(node.root, "pod-resources"), { recursive: true });
    const kubelet = createServer().listen(join(node.root, "pod-resources/kubelet.sock"));
    const { status, stderr } = await volumelet([...node.flags, "--take-over"]);
    expect([status, stderr, list(node.root)]).toEqual([
      1,
      expect.stringContaining("a kubelet is using"),
      ["pod-resources"],
    ]);
    kubelet.close();
  });

  test("a kubelet's pods are removed only with --take-over", async ({ makeNode }) => {
    const node = makeNode();
    const file = put(join(node.root, "pods/1234/volumes/kubernetes.io~empty-dir/data/file"), "theirs");
    const { status, stderr } = await volumelet(node.flags);
    expect([status, stderr, read(file)]).toEqual([1, expect.stringMatching(/volumelet plan.*--take-over/), "theirs"]);
    expect((await node.plan()).operations).toMatchObject([
      { op: "unmount", volume: "data", deletesData: true },
      { op: "removePodDir", pod: "1234" },
    ]);

    await node.start("--take-over");
    await node.clean();
  });
});
