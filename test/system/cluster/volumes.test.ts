import { existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { DRIVER, failure } from "../../csi-driver/driver.ts";
import { apiProxy } from "../../harness/cluster/api-proxy.ts";
import { ATTACHMENTS } from "../../harness/cluster/attacher.ts";
import { ADDRESS, isReady } from "../../harness/cluster/cluster.ts";
import { test } from "../../harness/cluster/fixtures.ts";
import { inUse } from "../../harness/cluster/reading.ts";
import { secondMachine } from "../../harness/cluster/second-machine.ts";
import { loopDevicesOf } from "../../harness/isolation/isolation.ts";
import {
  boundPair,
  claim,
  configMap,
  csiPair,
  IDLE,
  persistentVolume,
  pod,
  storageClass,
  uses,
  workload,
} from "../../harness/objects.ts";
import { Containerd } from "../../harness/runtime/containerd.ts";
import { suite } from "../../harness/suite.ts";
import { TOP } from "../../harness/tools.ts";
import { directoryWith, mountsUnder, put, read, until } from "../../harness/util.ts";

suite("volumes in a cluster", ["kubernetes", "containerd", "loop"], () => {
  test("a Deployment and a StatefulSet on an attachable claim run, kubectl works, and deleting them leaves nothing", {
    timeout: 240_000,
  }, async ({ cluster, member, runtime, driver, plug }) => {
    const node = await member({ runtime, flags: ["--node-labels=tier=gold"] }).start();
    await plug(node);
    await cluster.nodeReady(node.name);
    driver.addVolume("db", 320 << 20);
    const disk = persistentVolume("db", {
      csi: { driver: DRIVER, volumeHandle: "db", fsType: "xfs" },
      capacity: { storage: "320Mi" },
      storageClassName: "loop",
    });
    const main = {
      command: ["sh", "-c", `echo started; ${IDLE}`],
      volumeMounts: [{ name: "data", mountPath: "/data" }],
    };
    const set = workload("StatefulSet", "db", pod("", {}, { main }), {
      volumeClaimTemplates: [claim("data", { storageClassName: "loop", size: "320Mi" })],
    });
    const web = workload(
      "Deployment",
      "web",
      pod("", { config: { configMap: { name: "web" } } }, { nodeSelector: { tier: "gold" } }),
    );
    const seenAtStage = [];
    driver.faults.NodeStageVolume = async (_request, proceed) =>
      seenAtStage.push(await inUse(cluster, node)) && proceed();
    await cluster.apply(
      storageClass("loop", DRIVER, { allowVolumeExpansion: true }),
      disk,
      configMap("web", { colour: "red" }),
      set,
      web,
    );

    const db = await cluster.pod("db-0");
    await until(
      async () => (await cluster.get("/apis/apps/v1/namespaces/default/deployments/web")).status.readyReplicas === 1,
    );
    expect([db.status.podIP, db.status.hostIP, seenAtStage]).toEqual([
      expect.stringMatching(/^10\.88\./),
      ADDRESS,
      [[`kubernetes.io/csi/${DRIVER}^db`]],
    ]);
    expect(await cluster.kubectl(["logs", "--tail=1", "db-0"])).toBe("started");
    expect(
      await cluster.kubectl(
        ["exec", "-i", "db-0", "--", "sh", "-c", "cat > /data/file; cat /data/file; echo $KUBERNETES_SERVICE_HOST"],
        "typed ",
      ),
    ).toBe("typed 10.96.0.1");
    expect(await cluster.kubectl(["describe", "pod", "db-0"])).toMatch(/Status: +Running[\s\S]*Started container main/);
    await cluster.apply(configMap("web", { colour: "blue" }));
    await until(async () => (await cluster.kubectl(["exec", "deploy/web", "--", "cat", "/config/colour"])) === "blue");
    const proxied = (path) => cluster.get(`/api/v1/nodes/${node.name}/proxy/${path}`);
    expect((await proxied("stats/summary")).pods.flatMap(({ volume }) => volume)).toContainEqual(
      expect.objectContaining({ pvcRef: { name: "data-db-0", namespace: "default" }, usedBytes: expect.any(Number) }),
    );
    expect([(await proxied("pods")).items.length, (await proxied("configz")).kubeletconfig.clusterDomain]).toEqual([
      2,
      "cluster.local",
    ]);
    expect(await proxied("metrics")).toContain(
      'kubelet_volume_stats_used_bytes{namespace="default",persistentvolumeclaim="data-db-0"}',
    );

    // The test plays the external-resizer.
    await cluster.request("PATCH", "persistentvolumeclaims/data-db-0", {
      spec: { resources: { requests: { storage: "640Mi" } } },
    });
    await driver.controller.ControllerExpandVolume({ volumeId: "db", capacityRange: { requiredBytes: 640 << 20 } });
    await cluster.request("PATCH", "/api/v1/persistentvolumes/db", { spec: { capacity: { storage: "640Mi" } } });
    await until(
      async () => (await cluster.get("persistentvolumeclaims/data-db-0")).status.capacity.storage === "640Mi",
      { everyMs: 200 },
    );

    await cluster.kubectl(["delete", "statefulset/db", "deployment/web"]);
    await until(
      async () => (await cluster.get(ATTACHMENTS)).items.length + (await cluster.get("pods")).items.length === 0,
    );
    await node.clean();
    expect(driver.log).toEqual([
      "ControllerPublish",
      "NodeStage",
      "NodePublish",
      "ControllerExpand",
      "NodeExpand",
      "NodeUnpublish",
      "NodeUnstage",
      "ControllerUnpublish",
    ]);
    expect([await runtime.sandboxes(), await inUse(cluster, node), node.log.match(/.*WARN.*/g)]).toEqual([
      [],
      [],
      [expect.stringContaining("have no effect here")],
    ]);
  });

  test("a drain moves a pod and its volume to another node, with the data, and never stages it on both", async ({
    cluster,
    member,
    driver,
    plug,
  }) => {
    const nodes = await Promise.all(
      [2, 3].map(async (number) => {
        const { pid, address, prefix } = await secondMachine(number);
        const node = await member({
          prefix,
          address,
          runtime: await Containerd.start({ prefix, subnet: number }),
        }).start();
        await plug(node, pid);
        await cluster.nodeReady(node.name);
        return node;
      }),
    );
    await cluster.apply(
      csiPair(driver, "moving"),
      workload("StatefulSet", "moving", pod("", { data: uses("moving") })),
    );
    const { spec } = await cluster.pod("moving-0");
    await cluster.kubectl(["exec", "moving-0", "--", "sh", "-c", "echo precious > /data/file"]);

    await cluster.kubectl(["drain", spec.nodeName]);
    const moved = await cluster.pod("moving-0", (it) => it.spec.nodeName !== spec.nodeName && isReady(it));
    expect(await cluster.kubectl(["exec", "moving-0", "--", "cat", "/data/file"])).toBe("precious");
    const staging = driver.calls
      .filter(({ method }) => /stage/i.test(method))
      .map(({ method, node }) => `${method} ${node}`);
    expect(staging).toEqual([
      `NodeStageVolume ${spec.nodeName}`,
      `NodeUnstageVolume ${spec.nodeName}`,
      `NodeStageVolume ${moved.spec.nodeName}`,
    ]);
    await cluster.kubectl(["delete", "statefulset/moving"]);
    await until(async () => (await cluster.get(ATTACHMENTS)).items.length === 0);
    await Promise.all(nodes.map((node) => node.clean()));
  });

  test("a local volume is mounted as soon as the node gets the label that it asks for", async ({ cluster, member }) => {
    const node = await member().start();
    const required = { nodeSelectorTerms: [{ matchExpressions: [{ key: "disk", operator: "Exists" }] }] };
    await cluster.apply(
      boundPair("labelled", { local: { path: directoryWith() }, nodeAffinity: { required } }),
      pod("labelled", { data: uses("labelled") }, { nodeName: node.name }),
    );
    await node.problem("NodeAffinityMismatch");
    await cluster.pod("labelled", ({ status }) => status.phase === "Pending");
    await cluster.request("PATCH", `/api/v1/nodes/${node.name}`, { metadata: { labels: { disk: "yes" } } });
    expect((await node.pod("labelled")).problems).toEqual([]);
    await cluster.request("DELETE", "pods/labelled");
    await cluster.gone("pods/labelled");
  });

  test("a volume stays in volumesInUse until it is unstaged, across restarts and a damaged record", async ({
    cluster,
    member,
    driver,
    plug,
  }) => {
    const node = await member().start();
    await plug(node);
    // The attach/detach controller passes over a pod whose node or bound claim it does not know yet, for minutes.
    await cluster.apply(csiPair(driver, "kept"));
    await cluster.nodeReady(node.name);
    await until(async () => (await cluster.get("persistentvolumeclaims/kept")).status.phase === "Bound");
    await cluster.apply(pod("kept", { data: uses("kept") }, { nodeName: node.name }));
    const kept = await node.pod("kept");
    await node.stop("SIGKILL");
    put(kept.path("data", "../vol_data.json"), "");
    rmSync(join(node.root, "volumelet/pods"), { recursive: true });
    driver.faults.NodeUnstageVolume = () => Promise.reject(failure("DEADLINE_EXCEEDED", "slow"));
    await cluster.request("DELETE", "pods/kept?gracePeriodSeconds=0");

    for (const _ of [1, 2]) {
      await node.restart();
      await node.problem("NodeUnstageFailed");
      expect([await inUse(cluster, node), (await cluster.get(ATTACHMENTS)).items.length]).toEqual([
        [`kubernetes.io/csi/${DRIVER}^kept`],
        1,
      ]);
    }
    await until(() => !existsSync(kept.directory));
    driver.faults = {};
    await until(async () => (await cluster.get(ATTACHMENTS)).items.length === 0);
  });

  test("claim reads that fail or hang cost no pod its mount, and hold up no pod without claims (kubernetes#120150, #112209)", async ({
    cluster,
    member,
    driver,
    plug,
  }) => {
    const node = await member().start();
    await plug(node);
    const on = { nodeName: node.name };
    await cluster.apply(csiPair(driver, "held"), pod("held", { data: uses("held") }, on));
    const held = await node.pod("held");
    const mounts = mountsUnder(held.directory);
    const calls = driver.log;
    await node.stop();

    const seen = { failed: 0, hanging: 0 };
    const proxy = await apiProxy(cluster, ({ url }, response) => {
      if (url.includes("/persistentvolumeclaims/slow-")) return ++seen.hanging;
      return url.includes("/persistentvolumeclaims/") && ++seen.failed && response.writeHead(500).end("no");
    });
    cluster.kubeconfig(node.name, proxy);
    await node.start();
    await until(() => seen.failed >= 3);
    const many = Object.fromEntries(Array.from({ length: 250 }, (_, index) => [`v${index}`, uses(`slow-${index}`)]));
    await cluster.apply(pod("many", many, on));
    await until(() => seen.hanging >= 10);
    await cluster.apply(configMap("quick", { a: "1" }), pod("quick", { config: { configMap: { name: "quick" } } }, on));
    expect(read((await node.pod("quick")).path("config", "a"))).toBe("1");
    expect([mountsUnder(held.directory), driver.log, await inUse(cluster, node)]).toEqual([
      mounts,
      calls,
      [`kubernetes.io/csi/${DRIVER}^held`],
    ]);

    await cluster.kubectl(["delete", "pods", "held", "many", "quick"]);
    await until(async () => (await cluster.get(ATTACHMENTS)).items.length === 0);
    proxy.close();
  });

  test("without the controller, the node attaches flex volumes itself", async ({ cluster, member }) => {
    const node = await member({
      flags: ["--enable-controller-attach-detach=false", `--volume-plugin-dir=${TOP}/fixtures/flex`],
    }).start();
    const image = join(node.directory, "disk.img");
    await cluster.apply(
      boundPair("flex", { flexVolume: { driver: "example/loop", options: { image } } }),
      pod("flex", { data: uses("flex") }, { nodeName: node.name }),
    );
    await node.pod("flex");
    expect([loopDevicesOf(image).length, await inUse(cluster, node)]).toEqual([1, ["example/loop/flex"]]);
    await cluster.kubectl(["delete", "pod", "flex"]);
    await until(async () => loopDevicesOf(image).length + (await inUse(cluster, node)).length === 0);
  });
});
