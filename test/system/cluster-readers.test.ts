// What kubeadm, kubectl, controllers and monitoring read of a node on an ordinary day.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { failure } from "../csi-driver/driver.ts";
import { eventsOf, switchable } from "../harness/api-outage.ts";
import { apiProxy } from "../harness/api-proxy.ts";
import { ADDRESS } from "../harness/cluster.ts";
import { test } from "../harness/cluster-fixtures.ts";
import { SECOND_IMAGE } from "../harness/containerd.ts";
import { csiPair, IMAGE, pod, storageClass, uses } from "../harness/objects.ts";
import { suite } from "../harness/suite.ts";
import { put, read, sh, until } from "../harness/util.ts";

const HASH = "kubernetes.io/config.hash";
const PORT = 7443;
const soon = (condition) => until(condition, { everyMs: 100 });

suite("what others read of a node", ["kubernetes", "containerd", "loop"], () => {
  test("a static pod that is the way to the API server is mended, upgraded and rolled back", async ({
    cluster,
    member,
    runtime,
  }) => {
    const node = member({ runtime });
    cluster.kubeconfig(node.name, { server: `https://${ADDRESS}:${PORT}` });
    const name = `apiserver-${node.name}`;
    const relay = ["nc", "-ll", "-p", `${PORT}`, "-e", "nc", ADDRESS, "6443"];
    const version = (command, image, annotations) =>
      pod(
        "apiserver",
        {},
        { hostNetwork: true, terminationGracePeriodSeconds: 1, main: { command, image }, metadata: { annotations } },
      );
    node.write("apiserver", version(["mistyped"], IMAGE));
    await node.start();
    await node.pod(name, (it) => it.problems.length > 0);
    expect(await cluster.node(node.name)).toBeUndefined();

    const hashes = [];
    for (const [image, annotations] of [[IMAGE], [SECOND_IMAGE], [SECOND_IMAGE, { a: "b" }], [IMAGE]]) {
      node.write("apiserver", version(relay, image, annotations));
      const isNext = ({ metadata, status }) =>
        metadata.annotations[HASH] !== hashes.at(-1) && status.phase === "Running";
      const { metadata, spec } = await cluster.pod(name, isNext);
      expect([spec.containers[0].image, metadata.annotations.a]).toEqual([image, annotations?.a]);
      expect(metadata.annotations["kubernetes.io/config.mirror"]).toBe(metadata.annotations[HASH]);
      hashes.push(metadata.annotations[HASH]);
    }
    expect([new Set(hashes).size, hashes[3]]).toEqual([3, hashes[0]]);
  });

  test("kubectl shows a static pod's events and why there is no log, and monitoring finds its series", async ({
    cluster,
    member,
    runtime,
  }) => {
    const node = await member({ runtime }).start();
    await cluster.nodeReady(node.name);
    const on = { nodeName: node.name };
    const name = `etcd-${node.name}`;
    node.write("etcd", pod("etcd"));
    await cluster.pod(name);
    node.write("etcd", pod("etcd", {}, { main: { image: SECOND_IMAGE } }));
    await soon(async () =>
      (await cluster.kubectl(["describe", "pod", name])).includes(`"${SECOND_IMAGE}" already present`),
    );

    await cluster.apply(
      pod("needy", {}, { ...on, main: { envFrom: [{ configMapRef: { name: "absent" } }] } }),
      pod("unwanted", {}, { ...on, nodeSelector: { a: "b" } }),
      pod("fine", {}, on),
    );
    await cluster.pod("fine");
    const waitingOf = ({ status }) => status.containerStatuses?.[0].state.waiting;
    const needy = await cluster.pod("needy", (it) => waitingOf(it)?.message);
    expect(waitingOf(needy).message).toContain('configmap "absent" not found');
    expect(await soon(async () => (await eventsOf(cluster, "needy", "Failed"))[0])).toContain(
      'Error: configmap "absent" not found',
    );
    const unwanted = await cluster.pod("unwanted", (it) => it.status.phase === "Failed");
    expect(unwanted.status).toMatchObject({ reason: "NodeAffinity", startTime: expect.any(String) });

    const refusalOf = async (path) => (await cluster.request("GET", `pods/${path}`)).body.message;
    expect(await Promise.all(["needy/log", "unwanted/log", "fine/log?previous=true"].map(refusalOf))).toEqual([
      'container "main" in pod "needy" is waiting to start: CreateContainerConfigError',
      'container "main" in pod "unwanted" is not available',
      'previous terminated container "main" in pod "fine" not found',
    ]);
    await expect(cluster.kubectl(["exec", "needy", "--", "true"])).rejects.toThrow('container not found ("main")');

    const get = async (path) =>
      (await cluster.request("GET", path, undefined, { server: `https://${ADDRESS}:10250` })).body;
    const sources = (await get("/pods")).items.map(({ metadata }) => [
      metadata.name,
      metadata.annotations["kubernetes.io/config.source"],
    ]);
    expect(Object.fromEntries(sources)).toMatchObject({ [name]: "file", fine: "api" });
    expect((await get("/metrics")).split("\n")).toEqual(
      expect.arrayContaining([`kubelet_node_name{node="${node.name}"} 1`, "kubelet_running_pods 3"]),
    );
  });

  test("a pod that a controller has failed stays failed and stops, whether the agent or the way to it was down", async ({
    cluster,
    member,
    runtime,
  }) => {
    const node = member({ runtime });
    const way = await switchable(cluster, node);
    await node.start();
    const readinessProbe = { exec: { command: ["test", "!", "-e", "/tmp/x"] }, periodSeconds: 1, failureThreshold: 1 };
    const cutOff = async () => {
      way.set("refusing");
      // This leaves a report that waits for the server.
      await runtime.exec("cut-off", "touch /tmp/x");
      await node.pod("cut-off", (it) => it.containers.every(({ ready }) => !ready));
    };
    for (const [name, leave, comeBack] of [
      ["stopped", () => node.stop(), () => node.start()],
      ["cut-off", cutOff, () => way.set("up")],
    ]) {
      await cluster.apply(pod(name, {}, { nodeName: node.name, main: { readinessProbe } }));
      await cluster.pod(name);
      await leave();
      await cluster.request("PATCH", `pods/${name}/status`, { status: { phase: "Failed" } });
      await comeBack();
      const isSettled = ({ status }) => status.phase !== "Failed" || status.containerStatuses[0].state.terminated;
      const { status } = await cluster.pod(name, isSettled);
      expect([name, status.phase, status.containerStatuses[0].restartCount]).toEqual([name, "Failed", 0]);
    }
    way.close();
  });

  test("the certificate that kubeadm init embeds is put where kubeadm looks, and a year is not cut short", async ({
    cluster,
    member,
  }) => {
    const node = member({ config: { rotateCertificates: true } });
    sh(
      `cd "$1"; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 -keyout year.key -out year.crt \
        -subj /O=system:nodes/CN=system:node:$2 -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE 2>/dev/null`,
      cluster.directory,
      node.name,
    );
    const [cert, key] = ["year.crt", "year.key"].map((file) => read(cluster.directory, file));
    const document = JSON.parse(read(cluster.kubeconfig(node.name)));
    document.users[0].user = { "client-certificate-data": btoa(cert), "client-key-data": btoa(key) };
    const kubeconfig = put(join(node.directory, "kubelet.conf"), JSON.stringify(document));
    await node.start(`--kubeconfig=${kubeconfig}`);
    await cluster.nodeReady(node.name);
    const current = join(node.directory, "pki/kubelet-client-current.pem");
    await until(() => existsSync(current));
    expect([read(current), sh('stat -L -c %a "$1"', current)]).toEqual([cert + key, "600"]);
    // Node turns a timer that is too long into one of 1 ms.
    expect((await cluster.get("/apis/certificates.k8s.io/v1/certificatesigningrequests")).items).toEqual([]);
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
});
