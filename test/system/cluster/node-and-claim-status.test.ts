import { expect } from "vitest";
import { failure } from "../../csi-driver/driver.ts";
import { apiProxy } from "../../harness/cluster/api-proxy.ts";
import { ADDRESS, isReady } from "../../harness/cluster/cluster.ts";
import { test } from "../../harness/cluster/fixtures.ts";
import { eventsOf, soon } from "../../harness/cluster/reading.ts";
import { csiPair, pod, storageClass, uses } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { until } from "../../harness/util.ts";

const firstEvent = (cluster, name, reason) =>
  until(async () => (await eventsOf(cluster, name, reason))[0], { everyMs: 100 });

suite("the status of the Node and of its claims", ["kubernetes", "containerd", "loop"], () => {
  test("what others put on the Node stays, and so does its deletion, until a restart", async ({ cluster, member }) => {
    const node = await member({ flags: ["--cloud-provider=external", "--node-labels=tier=gold"] }).start();
    const path = `/api/v1/nodes/${node.name}`;
    const look = (condition) => until(() => cluster.node(node.name).then((it) => condition(it) && it), { everyMs: 50 });
    const fresh = await look(isReady);
    expect(await firstEvent(cluster, node.name, "NodeReady")).toBe(`Node ${node.name} status is now: NodeReady`);
    expect(fresh.spec.taints).toContainEqual({
      key: "node.cloudprovider.kubernetes.io/uninitialized",
      value: "true",
      effect: "NoSchedule",
    });
    expect(fresh.metadata.annotations["alpha.kubernetes.io/provided-node-ip"]).toBe(ADDRESS);

    const addresses = [
      { type: "InternalIP", address: ADDRESS },
      { type: "ExternalIP", address: "203.0.113.7" },
    ];
    const foreign = { type: "KernelDeadlock", status: "Unknown" };
    await cluster.request("PATCH", path, { metadata: { labels: { tier: "silver" } } });
    await cluster.request("PATCH", `${path}/status`, {
      status: { addresses, conditions: [...fresh.status.conditions, foreign], capacity: { "example.com/dongle": "2" } },
    });
    await look((it) => it.status.allocatable["example.com/dongle"] === "2");
    await node.stop();
    await node.start("--max-pods=7");
    await cluster.request("PATCH", `${path}/status`, { status: { capacity: { "example.com/dongle": null } } });
    const kept = await look(({ status }) => status.capacity.pods === "7" && !status.allocatable["example.com/dongle"]);
    expect([kept.status.addresses, kept.metadata.labels.tier]).toEqual([addresses, "silver"]);
    expect(kept.status.conditions).toContainEqual(expect.objectContaining(foreign));

    await cluster.kubectl(["cordon", node.name]);
    expect(await firstEvent(cluster, node.name, "NodeNotSchedulable")).toBe(
      `Node ${node.name} status is now: NodeNotSchedulable`,
    );
    await cluster.request("DELETE", path);
    await node.problem("NodeDeleted");
    await node.stop();
    expect(await cluster.node(node.name)).toBeUndefined();
    await node.start();
    await look(isReady);
  });

  test("a runtime that is away for a moment does not make the node unready, nor does a start without it", async ({
    cluster,
    member,
    runtime,
  }) => {
    const node = await member({
      runtime,
      config: { nodeStatusUpdateFrequency: "100ms", nodeStatusReportFrequency: "100ms" },
    }).start();
    await cluster.nodeReady(node.name);
    const beat = async () => (await cluster.node(node.name)).status.conditions[0].lastHeartbeatTime;
    await runtime.stop();
    try {
      for (const step of [() => {}, () => node.restart()]) {
        await step();
        for (const _ of [1, 2]) {
          const before = await beat();
          await until(async () => (await beat()) !== before, { everyMs: 100 });
        }
        const now = await cluster.node(node.name);
        expect([isReady(now), now.status.nodeInfo.containerRuntimeVersion]).toEqual([
          true,
          expect.stringMatching(/^containerd:/),
        ]);
      }
    } finally {
      await runtime.restart();
    }
  });

  test("an event and the CSINode get through although their first writes fail", async ({
    cluster,
    member,
    driver,
    plug,
  }) => {
    const node = member();
    const failing = new Set(["events"]);
    const proxy = await apiProxy(cluster, ({ method, url }, response) => {
      const kind = method !== "GET" && [...failing].find((it) => url.includes(`/${it}`));
      if (kind) response.writeHead(503).end();
      return failing.delete(kind);
    });
    cluster.kubeconfig(node.name, proxy);
    await node.start();
    const csiNode = () => cluster.get(`/apis/storage.k8s.io/v1/csinodes/${node.name}`);
    await soon(csiNode);
    failing.add("csinodes");
    await plug(node);
    await soon(async () => (await csiNode()).spec.drivers?.[0].name === driver.name);
    await soon(async () => (await eventsOf(cluster, node.name, "Starting")).length === 1);
    expect([...failing]).toEqual([]);
    proxy.close();
  });

  test("another owner's Unknown condition causes no report, and the node controller's is answered", async ({
    cluster,
    member,
  }) => {
    const node = member();
    let reports = 0;
    const proxy = await apiProxy(cluster, ({ method, url }) => {
      if (method === "PATCH" && url.endsWith(`/nodes/${node.name}/status`)) reports++;
    });
    cluster.kubeconfig(node.name, proxy);
    await node.start();
    await cluster.nodeReady(node.name);
    const setConditions = async (change) => {
      const conditions = change((await cluster.node(node.name)).status.conditions);
      await cluster.request("PATCH", `/api/v1/nodes/${node.name}/status`, { status: { conditions } });
    };
    const before = reports;
    await setConditions((all) => [...all, { type: "KernelDeadlock", status: "Unknown" }]);
    await cluster.kubectl(["cordon", node.name]);
    await soon(async () => (await eventsOf(cluster, node.name, "NodeNotSchedulable")).length > 0);
    expect(reports).toBe(before);
    await cluster.kubectl(["uncordon", node.name]);
    await setConditions((all) => all.map((it) => ({ ...it, status: "Unknown" })));
    await cluster.nodeReady(node.name);
    proxy.close();
  });

  test("a claim shows why it cannot grow, and a second pod why it cannot have it", async ({
    cluster,
    member,
    driver,
    plug,
  }) => {
    const node = await member().start();
    await plug(node);
    const on = { nodeName: node.name };
    const [volume, claim] = csiPair(driver, "sole", { accessModes: ["ReadWriteOncePod"], storageClassName: "growing" });
    claim.spec.storageClassName = "growing";
    await cluster.apply(storageClass("growing", driver.name, { allowVolumeExpansion: true }), volume, claim);
    await until(async () => (await cluster.get("persistentvolumeclaims/sole")).status.phase === "Bound");
    await cluster.apply(pod("holder", { data: uses("sole") }, on));
    await node.pod("holder");

    // The test plays the external-resizer.
    await cluster.request("PATCH", "persistentvolumeclaims/sole", {
      spec: { resources: { requests: { storage: "128Mi" } } },
    });
    await cluster.request("PATCH", "persistentvolumeclaims/sole/status", {
      status: { allocatedResourceStatuses: { storage: "NodeResizePending" } },
    });
    driver.faults.NodeExpandVolume = () => Promise.reject(failure("INVALID_ARGUMENT", "too odd a size"));
    await cluster.request("PATCH", "/api/v1/persistentvolumes/sole", { spec: { capacity: { storage: "128Mi" } } });
    await cluster.apply(
      pod("second", { data: uses("sole") }, on),
      pod("lacking", { data: { secret: { secretName: "absent" } } }, on),
    );
    const statusWith = (condition) =>
      until(() => cluster.get("persistentvolumeclaims/sole").then(({ status }) => condition(status) && status), {
        everyMs: 100,
      });
    expect(await statusWith((it) => it.allocatedResourceStatuses.storage === "NodeResizeInfeasible")).toMatchObject({
      capacity: { storage: "64Mi" },
      conditions: [{ type: "NodeResizeError", status: "True", message: expect.stringContaining("too odd a size") }],
    });
    expect(await firstEvent(cluster, "holder", "VolumeResizeFailed")).toContain(
      "rpc error: code = InvalidArgument desc = too odd a size",
    );
    driver.faults.NodeExpandVolume = async () => ({});
    const grown = await statusWith((it) => it.capacity.storage === "128Mi");
    expect([grown.conditions, grown.allocatedResourceStatuses]).toEqual([undefined, undefined]);

    expect(await firstEvent(cluster, "second", "FailedMount")).toContain(
      'MountVolume.SetUp failed for volume "sole" : volume uses the ReadWriteOncePod access mode and is already in use by another pod',
    );
    expect(await firstEvent(cluster, "lacking", "FailedMount")).toContain(
      'MountVolume.SetUp failed for volume "data" : secret "absent" not found',
    );
    await cluster.kubectl(["delete", "pods", "holder", "second", "lacking"]);
  });

  test("a resize is marked before the call, and an infeasible one waits for the resizer", async ({
    cluster,
    member,
    driver,
    plug,
  }) => {
    const node = await member().start();
    await plug(node);
    const path = "persistentvolumeclaims/grows";
    const [volume, claim] = csiPair(driver, "grows", { storageClassName: "growing" });
    claim.spec.storageClassName = "growing";
    await cluster.apply(storageClass("growing", driver.name, { allowVolumeExpansion: true }), volume, claim);
    await soon(async () => (await cluster.get(path)).status.phase === "Bound");
    const stage = async () => (await cluster.get(path)).status.allocatedResourceStatuses?.storage;
    const stagesAtCalls = [];
    driver.faults.NodeExpandVolume = async () => {
      stagesAtCalls.push(await stage());
      if (stagesAtCalls.length === 1) throw failure("OUT_OF_RANGE", "too large");
      return {};
    };

    // The test plays the external-resizer.
    const size = { storage: "128Mi" };
    const askNode = () =>
      cluster.request("PATCH", `${path}/status`, {
        status: { allocatedResources: size, allocatedResourceStatuses: { storage: "NodeResizePending" } },
      });
    await cluster.request("PATCH", path, { spec: { resources: { requests: size } } });
    await cluster.request("PATCH", "/api/v1/persistentvolumes/grows", { spec: { capacity: size } });
    await askNode();
    await cluster.apply(pod("grower", { data: uses("grows") }, { nodeName: node.name }));
    expect((await node.problem("ResizeHeld")).message).toContain("too large");
    expect([await stage(), stagesAtCalls]).toEqual(["NodeResizeInfeasible", ["NodeResizeInProgress"]]);
    await askNode();
    await soon(async () => (await cluster.get(path)).status.capacity.storage === "128Mi");
    expect([await stage(), stagesAtCalls]).toEqual([undefined, ["NodeResizeInProgress", "NodeResizeInProgress"]]);
    await cluster.kubectl(["delete", "pod", "grower"]);
  });
});
