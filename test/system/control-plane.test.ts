// A node that carries its own control plane, and what the cluster reads of it.
import { once } from "node:events";
import { existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { connect } from "node:tls";
import { expect } from "vitest";
import { failure } from "../csi-driver/driver.ts";
import { eventsOf, switchable } from "../harness/api-outage.ts";
import { ADDRESS, isReady } from "../harness/cluster.ts";
import { test } from "../harness/cluster-fixtures.ts";
import { SECOND_IMAGE } from "../harness/containerd.ts";
import { csiPair, IMAGE, pod, storageClass, uses } from "../harness/objects.ts";
import { suite } from "../harness/suite.ts";
import { put, read, until } from "../harness/util.ts";

const HASH = "kubernetes.io/config.hash";
const firstEvent = (cluster, name, reason) =>
  until(async () => (await eventsOf(cluster, name, reason))[0], { everyMs: 100 });

suite("a node and its control plane", ["kubernetes", "containerd", "loop"], () => {
  test("static pods are mended and removed while the API server is away, and its own pods are left alone", async ({
    cluster,
    member,
    runtime,
  }) => {
    const node = member({ runtime });
    const way = await switchable(cluster, node);
    await node.start();
    await cluster.apply(pod("bystander", { memory: { emptyDir: { medium: "Memory" } } }, { nodeName: node.name }));
    await cluster.pod("bystander");
    const bystander = (await runtime.running("bystander")).id;
    way.set("refusing");

    const name = `apiserver-${node.name}`;
    const broken = (word) => pod("apiserver", {}, { main: { command: [word] } });
    const hasFailed = (it) => it.state !== "Terminating" && it.problems.length > 0;
    node.write("apiserver", broken("mistyped"));
    await node.pod(name, hasFailed);
    node.write("apiserver", pod("apiserver"));
    await node.pod(name);

    node.write("apiserver", broken("mistyped-again"));
    node.write("named", pod("named", {}, { metadata: { uid: "given-uid" } }));
    await node.pod(name, hasFailed);
    await node.pod(`named-${node.name}`);
    await node.stop("SIGKILL");
    node.write("apiserver", pod("apiserver"));
    node.remove("named");
    await node.start();
    await node.pod(name);
    await until(async () => (await node.status()).pods.length === 2);
    expect([(await runtime.running("bystander")).id, await runtime.sandboxes(`named-${node.name}`)]).toEqual([
      bystander,
      [],
    ]);
    way.close();
  });

  test("config.hash is the UID for the version that ran first, and follows every change in place", async ({
    cluster,
    member,
  }) => {
    const node = member();
    const way = await switchable(cluster, node);
    await node.start();
    const name = `etcd-${node.name}`;
    const version = (image, labels) => pod("etcd", {}, { main: { image }, metadata: { labels } });
    const mirrorOf = async (image, labels) => {
      const shows = ({ spec, metadata }) => spec.containers[0].image === image && metadata.labels?.a === labels?.a;
      return (await cluster.pod(name, shows)).metadata;
    };
    node.write("etcd", version(IMAGE));
    const { uid } = await node.pod(name);
    const first = await mirrorOf(IMAGE);
    expect(first.annotations[HASH]).toBe(uid);

    // A root directory of the last release has no versions. The image changes while no agent runs.
    await node.stop();
    rmSync(join(node.root, "volumelet/static-pods.json"));
    node.write("etcd", version(SECOND_IMAGE));
    way.set("refusing");
    await node.start();
    await node.pod(name);
    await node.restart("SIGTERM");
    way.set("up");
    const second = await mirrorOf(SECOND_IMAGE);
    node.write("etcd", version(SECOND_IMAGE, { a: "b" }));
    const third = await mirrorOf(SECOND_IMAGE, { a: "b" });
    for (const { annotations } of [first, second, third])
      expect(annotations["kubernetes.io/config.mirror"]).toBe(annotations[HASH]);
    expect(new Set([first, second, third].map(({ annotations }) => annotations[HASH])).size).toBe(3);

    await node.restart("SIGTERM");
    await until(async () => (await node.status()).node.synced);
    node.write("other", pod("other"));
    await cluster.pod(`other-${node.name}`, () => true);
    expect((await mirrorOf(SECOND_IMAGE, { a: "b" })).uid).toBe(third.uid);
    node.write("etcd", version(IMAGE));
    expect([(await mirrorOf(IMAGE)).annotations[HASH], (await node.pod(name)).uid]).toEqual([uid, uid]);
    way.close();
  });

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

  test("a tokenFile is read, beside the kubeconfig, and again when it changes", async ({ cluster, member }) => {
    const node = member({ config: { nodeLeaseDurationSeconds: 2 } });
    const document = JSON.parse(read(cluster.kubeconfig(node.name)));
    document.users[0].user = { tokenFile: "token" };
    // This user is let in, and may do nothing: no 401 tells that the token is out of date.
    put(join(node.directory, "token"), "nobody\n");
    await node.start(`--kubeconfig=${put(join(node.directory, "kubeconfig"), JSON.stringify(document))}`);
    await until(() => node.log.includes('User "nobody"'));
    put(join(node.directory, "token"), `${node.name}\n`);
    await cluster.nodeReady(node.name);
  });

  test("a renewed serving certificate is taken up once its key has come too", async ({ cluster, member }) => {
    const node = member();
    const install = (name, type) =>
      put(join(node.directory, `serving.${type}`), read(cluster.directory, `${name}.${type}`));
    await node.start(
      `--tls-cert-file=${install("server", "crt")}`,
      `--tls-private-key-file=${install("server", "key")}`,
    );
    const served = async () => {
      const socket = connect({ host: ADDRESS, port: 10250, rejectUnauthorized: false });
      await once(socket, "secureConnect");
      const { subject } = socket.getPeerCertificate();
      socket.destroy();
      return subject.CN;
    };
    install("admin", "crt");
    expect(await served()).toBe("kube-apiserver");
    install("admin", "key");
    expect(await served()).toBe("admin");
  });

  test("the kubelet's routes are served in each spelling", async ({ cluster, member, runtime }) => {
    const node = await member({ runtime }).start();
    const readinessProbe = { exec: { command: ["true"] }, periodSeconds: 1 };
    await cluster.apply(pod("probed", {}, { nodeName: node.name, main: { readinessProbe } }));
    const { uid } = (await cluster.pod("probed")).metadata;
    const get = async (path) =>
      (await cluster.request("GET", path, undefined, { server: `https://${ADDRESS}:10250` })).body;
    for (const path of ["/pods", "/pods/", "/runningpods/"])
      expect((await get(path)).items.map(({ metadata }) => metadata.uid)).toEqual([uid]);
    expect((await cluster.node(node.name)).status.images[0].names).toContain(IMAGE);
    expect([await get("/healthz/ping"), await get("/metrics/cadvisor")]).toEqual([
      "ok",
      "volumelet does not serve /metrics/cadvisor",
    ]);
    expect(await get("/metrics/probes")).toContain(
      `prober_probe_total{container="main",namespace="default",pod="probed",pod_uid="${uid}",probe_type="Readiness",result="successful"} `,
    );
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

  test("status and explain answer from the disk while the agent and the API server are both down", async ({
    cluster,
    member,
    runtime,
  }) => {
    const node = member({ runtime });
    const way = await switchable(cluster, node);
    await node.start();
    const on = { nodeName: node.name };
    node.write("static", pod("static"), pod("needy", { config: { configMap: { name: "absent" } } }));
    await cluster.apply(
      pod("fine", { memory: { emptyDir: { medium: "Memory" } } }, on),
      pod("stuck", { config: { configMap: { name: "absent" } } }, on),
    );
    await Promise.all([
      node.pod("fine"),
      node.pod(`static-${node.name}`),
      node.pod("stuck", (it) => it.problems.length > 0),
    ]);
    // A start during the outage learns nothing of the cluster's pods, and must forget nothing.
    const { uid } = (await cluster.get("pods/stuck")).metadata;
    await until(() => existsSync(join(node.root, `volumelet/problems/${uid}.json`)));
    way.set("refusing");
    await node.restart("SIGTERM");
    await node.stop();

    for (const outage of [() => way.set("refusing"), () => way.set("hanging"), () => rmSync(way.kubeconfig)]) {
      outage();
      const { pods, notes } = JSON.parse((await node.cli(["status", "-o", "json"])).stdout);
      expect(pods.map((it) => [it.pod, it.state])).toEqual([
        ["default/fine", "Running"],
        [`default/needy-${node.name}`, "ContainerCreating"],
        [`default/static-${node.name}`, "Running"],
        ["default/stuck", "ContainerCreating"],
      ]);
      expect(pods[0].volumes).toContainEqual(expect.objectContaining({ name: "memory", state: "mounted" }));
      expect(notes.map(({ reason }) => reason)).toEqual(["ClusterUnread"]);
    }
    const { status, stdout } = await node.cli(["explain", "stuck"]);
    expect([status, stdout]).toEqual([
      1,
      expect.stringMatching(/ConfigMap "absent" not found[\s\S]*there is no such file/),
    ]);
    way.close();
  });
});
