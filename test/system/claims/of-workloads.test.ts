import { expect } from "vitest";
import { DRIVER } from "../../csi-driver/driver.ts";
import { test } from "../../harness/fixtures.ts";
import { claim, pod, uses, workload } from "../../harness/objects.ts";
import { claimIn, claimsOf, loop, onLoop, prune } from "../../harness/storage/claims.ts";
import { suite } from "../../harness/suite.ts";
import { list, until } from "../../harness/util.ts";

const UP = ["ControllerPublish", "NodeStage", "NodePublish"];
const DOWN = ["NodeUnpublish", "NodeUnstage", "ControllerUnpublish"];

suite("a StatefulSet on the test driver, on containerd", ["containerd", "loop"], () => {
  /** Takes the set away, puts it back, checks its data, takes it away again and prunes it. */
  async function secondLife(node, driver, set, expectData) {
    const away = async () => {
      node.remove("db");
      await node.clean();
      expect((await claimsOf(node))["data-db-0"].state).toBe("Released");
    };
    await away();
    await node.restart();
    node.write("db", set);
    await expectData();
    await away();
    expect(driver.volumes.size).toBe(1);
    expect(await node.cli(["prune", "--yes"])).toMatchObject({
      status: 0,
      stdout: expect.stringContaining(`default/data-db-0: deleted by ${DRIVER}`),
    });
    expect([driver.volumes.size, await claimsOf(node)]).toEqual([0, {}]);
  }

  test("a filesystem is provisioned, written, grown online, released, found again and pruned", async ({
    makeNode,
    runtime,
    driver,
  }) => {
    const node = await makeNode({ runtime, flags: [`--csi-endpoint=${driver.socket}`] }).start();
    const template = pod("", {}, { main: { volumeMounts: [{ name: "data", mountPath: "/data" }] } });
    const set = (size) => workload("StatefulSet", "db", template, { volumeClaimTemplates: [onLoop("data", { size })] });
    const megabytes = async () => Number(await runtime.exec("db-0", "df -m /data | awk 'END { print $2 }'"));
    node.write("class", loop({ parameters: { "csi.storage.k8s.io/fstype": "xfs" } }));
    node.write("db", set("320Mi"));
    await runtime.exec("db-0", "echo precious > /data/file");
    const before = await megabytes();
    const { id } = await runtime.running("db-0");

    node.write("db", set("640Mi"));
    await until(async () => (await claimsOf(node))["data-db-0"].capacity === "640Mi");
    expect([(await megabytes()) - before, (await runtime.running("db-0")).id]).toEqual([320, id]);

    await secondLife(node, driver, set("640Mi"), async () =>
      expect(await runtime.exec("db-0", "cat /data/file")).toBe("precious"),
    );
    expect(driver.log).toEqual(["Create", ...UP, "ControllerExpand", "NodeExpand", ...DOWN, ...UP, ...DOWN, "Delete"]);
  });

  test("so is a raw block device", async ({ makeNode, runtime, driver }) => {
    const node = await makeNode({ runtime, flags: [`--csi-endpoint=${driver.socket}`] }).start();
    const template = pod("", {}, { main: { volumeDevices: [{ name: "data", devicePath: "/dev/data" }] } });
    const set = workload("StatefulSet", "db", template, {
      volumeClaimTemplates: [onLoop("data", { volumeMode: "Block" })],
    });
    node.write("class", loop());
    node.write("db", set);
    await runtime.exec("db-0", "test -b /dev/data; printf precious | dd of=/dev/data conv=fsync 2>/dev/null");

    await secondLife(node, driver, set, async () =>
      expect(await runtime.exec("db-0", "head -c 8 /dev/data")).toBe("precious"),
    );
    expect(driver.log).toEqual(["Create", ...UP, ...DOWN, ...UP, ...DOWN, "Delete"]);
    expect(list(node.root, "plugins/kubernetes.io/csi/volumeDevices")).toEqual(["publish", "staging"]);
  });
});

suite("the claims of workloads", ["mounts"], () => {
  const template = pod("", {}, { main: { volumeMounts: [{ name: "data", mountPath: "/data" }] } });
  const set = (name, replicas, more) =>
    workload("StatefulSet", name, template, { replicas, volumeClaimTemplates: [claim("data")], ...more });
  const actions = (claims) => Object.fromEntries(Object.values(claims).map((it) => [it.claim.slice(8), it.action]));

  test("outlast scaling down, unless whenScaled says Delete", async ({ node }) => {
    const policy = { persistentVolumeClaimRetentionPolicy: { whenScaled: "Delete", whenDeleted: "Retain" } };
    node.write("sets", set("db", 2), set("cache", 2, policy));
    node.write("claims", claim("site"), claim("backup"));
    for (const name of ["db-0", "db-1", "cache-0", "cache-1"]) await node.pod(name);
    node.write(
      "sets",
      set("db", 0),
      set("cache", 1, policy),
      workload("Deployment", "web", pod("", { site: uses("site") }), { replicas: 0 }),
      workload("Job", "job", pod("", { backup: uses("backup") }, { restartPolicy: "Never" }), { suspend: true }),
    );
    node.remove("claims");
    await claimIn(node, "site", "Released");
    await until(() => list(node.root, "volumelet/pods").length + list(node.root, "volumelet/devices").length === 2);
    const kept = { "data-db-0": "keep", "data-db-1": "keep", site: "keep", backup: "keep" };
    expect(actions(await prune(node))).toEqual({ ...kept, "data-cache-1": "delete" });
    await node.stop();
    expect(actions(await prune(node))).toEqual(kept);

    node.write("sets", "kind: [");
    expect((await node.cli(["prune", "--yes"])).status).toBe(1);
    expect(list(node.root, "volumelet/volumes")).toHaveLength(5);
    node.remove("sets");
    expect((await prune(node))["data-db-1"].done).toBe(true);
  });

  test("two objects that make one pod or one claim are both named", async ({ node }) => {
    const plain = pod("");
    const other = workload("StatefulSet", "b", plain, { volumeClaimTemplates: [claim("data-a")] });
    node.write("first", workload("Deployment", "web", plain), pod("tool"), set("a-b", 1));
    const { uid } = await node.pod("web-0");
    node.write("second", set("web", 1), workload("DaemonSet", "tool", plain), other);
    await node.problem("DuplicateObject");
    expect((await node.status()).problems.map(({ message }) => message)).toEqual([
      expect.stringMatching(
        /^StatefulSet web and Deployment web \(at .*first.yaml:1\) both make the pod default\/web-0/,
      ),
      expect.stringMatching(/^DaemonSet tool and Pod tool .* both make the pod default\/tool/),
      expect.stringMatching(/^StatefulSet b and StatefulSet a-b .* both make the claim default\/data-a-b-0/),
    ]);
    expect((await node.pod("web-0")).uid).toBe(uid);
  });

  test("an ephemeral claim stays with its pod when another wants its name", async ({ node }) => {
    const ephemeral = { ephemeral: { volumeClaimTemplate: { spec: claim("").spec } } };
    const first = await node.run(pod("a", { "b-c": ephemeral }));
    node.write("a-b", pod("a-b", { c: ephemeral }));
    expect((await node.problem("ClaimNotOwned")).pod).toBe("default/a-b");
    await node.delete(first);
    await node.pod("a-b");
  });
});
