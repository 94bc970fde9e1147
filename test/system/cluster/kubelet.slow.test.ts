import { cpSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { isReady } from "../../harness/cluster/cluster.ts";
import { test } from "../../harness/cluster/fixtures.ts";
import { startKubelet } from "../../harness/cluster/kubelet.ts";
import { LOOK, parityPods, sharedObjects } from "../../harness/cluster/parity.ts";
import { configMap, csiPair, pod, uses } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { TOP } from "../../harness/tools.ts";
import { mountsUnder, read, sh, until, volumelet } from "../../harness/util.ts";

/** Takes out what differs from one run to the next, whichever agent it is. */
const steady = (text) =>
  text
    .replace(/\.\.\d{4}[_\d]+\.\d+/g, "..TIME")
    .replace(/[0-9a-f]{8}-[-0-9a-f]{27}|[0-9a-f]{64}/g, "ID")
    .replace(/(containers\/\w+\/)[0-9a-f]{8}/g, "$1ID")
    .replace(/kube-api-access-\w+/g, "kube-api-access")
    .replace(/-(kubelet|volumelet)\b/g, "")
    .replace(/10\.88\.0\.\d+/g, "ADDRESS")
    .replace(/\d{4}-\d\d-\d\dT[\d:]+Z/g, "TIME")
    .split("\n");

suite("beside and in place of the real kubelet", ["kubernetes", "containerd", "loop"], () => {
  test("parity: containers see the same, the root directory is the same, and so are the pods' statuses", {
    timeout: 300_000,
  }, async ({ cluster, member, runtime, driver, plug }) => {
    await cluster.apply(sharedObjects());
    const seen = {};
    for (const side of ["kubelet", "volumelet"]) {
      const node = member({ runtime });
      cpSync(join(TOP, "fixtures/flex"), node.drivers, { recursive: true });
      if (side === "kubelet") node.daemon = startKubelet(node.flags);
      else await node.start();
      await cluster.nodeReady(node.name);
      await plug(node);
      await cluster.apply(parityPods(side, node.name, driver));
      const over = (phase) => (it) =>
        it.status.phase === phase &&
        it.status.conditions.some(({ type, status }) => type === "PodReadyToStartContainers" && status === "False");
      const pods = await Promise.all([
        cluster.pod("plain"),
        cluster.pod("grouped"),
        cluster.pod("succeeds", over("Succeeded")),
        cluster.pod("fails", over("Failed")),
      ]);
      await until(() =>
        mountsUnder(node.root).every(
          ({ at }) => !at.includes(pods[2].metadata.uid) && !at.includes(pods[3].metadata.uid),
        ),
      );
      const layout = sh(
        `cd "$1"; find pods/$2 pods/$3 plugins/kubernetes.io/csi -printf '%p %y %m %U:%G\\n'`,
        node.root,
        pods[0].metadata.uid,
        pods[1].metadata.uid,
      );
      seen[side] = {
        plain: steady(await runtime.exec("plain", LOOK)),
        grouped: steady(await runtime.exec("grouped", LOOK)),
        layout: steady(layout).sort(),
        statuses: steady(
          JSON.stringify(
            pods.map(({ status }) => status),
            null,
            1,
          ),
        ),
      };
      if (side === "kubelet") expect(await node.plan()).toMatchObject({ operations: [], problems: [] });
      await cluster.kubectl(["delete", "pods", "--all"]);
      await until(() => [...driver.volumes.values()].every(({ stagedOn }) => !stagedOn));
      await node.stop("SIGKILL");
      await runtime.removeAll();
    }
    for (const part of Object.keys(seen.kubelet)) expect.soft(seen.volumelet[part], part).toEqual(seen.kubelet[part]);
  });

  test("takeover both ways, with a pod writing to a CSI volume throughout; a plan beside it names a leak", {
    timeout: 240_000,
  }, async ({ cluster, member, runtime, driver, plug }) => {
    const node = member({ runtime });
    const writer = (name) => {
      const volumeMounts = [
        { name: "data", mountPath: "/data" },
        { name: "data", mountPath: "/part", subPath: "part" },
        { name: "config", mountPath: "/config" },
      ];
      const main = {
        command: ["sh", "-c", "n=0; while :; do n=$((n + 1)); echo $n >> /data/count; sleep 0.05; done"],
        volumeMounts,
      };
      return [
        ...csiPair(driver, name),
        pod(
          name,
          { data: uses(name), config: { configMap: { name: "takeover" } } },
          { nodeName: node.name, main, terminationGracePeriodSeconds: 1 },
        ),
      ];
    };
    node.write(
      "static",
      pod("static", { memory: { emptyDir: { medium: "Memory" } }, host: { hostPath: { path: "/tmp" } } }),
    );
    node.daemon = startKubelet(node.flags);
    await cluster.nodeReady(node.name);
    await plug(node);
    await cluster.apply(configMap("takeover", { a: "1" }), writer("old"));
    const [, mirror] = await Promise.all([cluster.pod("old"), cluster.pod(`static-${node.name}`)]);
    const containers = async () => (await runtime.containers()).map(({ id, state }) => `${id} ${state}`).sort();
    const picture = async () => [mountsUnder(node.root), await containers()];
    const before = await picture();
    const calls = driver.log;

    expect(await node.plan()).toMatchObject({ operations: [], problems: [] });
    const leak = join(node.root, "pods/0000-leaked/volumes/kubernetes.io~nfs/lost");
    mkdirSync(join(leak, ".."), { recursive: true });
    sh('mkdir -p "$1"; mount -t tmpfs tmpfs "$1"', leak);
    expect(await volumelet(["plan", ...node.flags])).toMatchObject({
      status: 1,
      stdout: expect.stringContaining(`${leak} (tmpfs, from tmpfs) is mounted, but the cluster has no pod`),
    });
    sh('umount "$1"', leak);
    expect((await volumelet(node.flags)).stderr).toContain("a kubelet is using");

    await node.stop();
    await node.start();
    await Promise.all([node.pod("old"), node.pod(`static-${node.name}`)]);
    expect([await picture(), driver.log, node.daemon.log.match(/op=\w+ pod=default\/old.*/g)]).toEqual([
      before,
      calls,
      null,
    ]);
    await cluster.apply(writer("new"));
    await cluster.pod("new");
    expect((await cluster.pod(mirror.metadata.name)).metadata.uid).toBe(mirror.metadata.uid);
    const during = await picture();

    await node.stop();
    node.daemon = startKubelet(node.flags);
    await cluster.apply(pod("last", {}, { nodeName: node.name, automountServiceAccountToken: false }));
    await cluster.pod("last");
    await until(async () => (await cluster.kubectl(["exec", "new", "--", "echo", "reached"])) === "reached");
    expect([mountsUnder(node.root), await containers()]).toEqual([during[0], expect.arrayContaining(during[1])]);
    for (const name of ["old", "new"]) {
      const { metadata, status } = await cluster.pod(name, isReady);
      const numbers = read(node.root, "pods", metadata.uid, "volumes/kubernetes.io~csi", name, "mount/count")
        .trim()
        .split("\n")
        .map(Number);
      expect([numbers, status.containerStatuses[0].restartCount]).toEqual([numbers.map((_, index) => index + 1), 0]);
    }
    await cluster.kubectl(["delete", "pod", "old", "new", "last"]);
    await until(() => [...driver.volumes.values()].every(({ stagedOn }) => !stagedOn));
  });
});
