import { once } from "node:events";
import { existsSync, renameSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { expect } from "vitest";
import { DRIVER } from "../../csi-driver/driver.ts";
import { switchable } from "../../harness/cluster/api-outage.ts";
import { test } from "../../harness/cluster/fixtures.ts";
import { eventsOf, inUse, soon } from "../../harness/cluster/reading.ts";
import { csiPair, pod, uses } from "../../harness/objects.ts";
import { Containerd } from "../../harness/runtime/containerd.ts";
import { MOST_CPU, plugWidget } from "../../harness/runtime/containers.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, mountsUnder, put, read, until } from "../../harness/util.ts";

const isSettled = ({ status }) => status.phase !== "Pending";
const phaseOf = async (cluster, name) => (await cluster.pod(name, isSettled)).status.phase;

async function expectEvent(cluster, name, reason, words) {
  const isTold = async () =>
    expect(await eventsOf(cluster, name, reason)).toContainEqual(expect.stringContaining(words));
  await soon(() => isTold().then(() => true));
}

suite("what a cluster's pods are refused for, and what they are told", ["kubernetes", "containerd"], () => {
  test("pods that are bound while the agent is down are judged on the facts", async ({ cluster, member, runtime }) => {
    const node = await member({ runtime }).start();
    const bound = (name, spec, volumes = {}) => pod(name, volumes, { nodeName: node.name, ...spec });
    const path = `/api/v1/nodes/${node.name}`;
    await cluster.nodeReady(node.name);
    const unplug = await plugWidget(node);
    await until(async () => (await cluster.node(node.name)).status.allocatable["vendor.test/widget"] === "1");
    const gate = directoryWith();
    const main = { command: ["sh", "-c", "until [ -e /gate/go ]; do sleep 0.1; done"], resources: MOST_CPU };
    await cluster.apply(bound("job", { main, restartPolicy: "Never" }, { gate: { hostPath: { path: gate } } }));
    await cluster.pod("job");

    await node.stop();
    unplug();
    put(join(gate, "go"), "");
    await until(async () => (await runtime.containers("job"))[0].state === "CONTAINER_EXITED");
    await cluster.request("PATCH", path, { metadata: { labels: { disk: "ssd" } } });
    await cluster.request("PATCH", `${path}/status`, { status: { capacity: { "hand.test/seat": "1" } } });
    const asking = (resource, amount = "1") => ({ main: { resources: { limits: { [resource]: amount } } } });
    await cluster.apply(
      bound("selects", { nodeSelector: { disk: "ssd" } }),
      bound("mistaken", { nodeSelector: { disk: "tape" } }),
      bound("next", { main: { resources: MOST_CPU } }),
      bound("seated", asking("hand.test/seat")),
      bound("greedy", asking("hand.test/seat", "2")),
      bound("licensed", asking("cluster.test/licence")),
      bound("widget", asking("vendor.test/widget")),
    );
    await node.start();
    for (const name of ["selects", "next", "seated", "licensed"])
      expect([name, await phaseOf(cluster, name)]).toEqual([name, "Running"]);
    expect([await phaseOf(cluster, "mistaken"), await phaseOf(cluster, "greedy")]).toEqual(["Failed", "Failed"]);
    await expectEvent(cluster, "mistaken", "NodeAffinity", "Predicate NodeAffinity failed");

    await node.pod("widget", ({ waitingFor }) => waitingFor === "the device plugin for vendor.test/widget to register");
    const stop = await plugWidget(node);
    expect(await runtime.exec("widget", "echo $WIDGET")).toBe("a");
    stop();
  });

  test("a pod waits for the network, may be deleted meanwhile, and is told of a host port that nothing maps", async ({
    cluster,
    member,
  }) => {
    const runtime = await Containerd.start({ subnet: 1 });
    const config = join(runtime.directory, "cni/10-test.conflist");
    const network = JSON.parse(read(config));
    renameSync(config, join(runtime.directory, "aside"));
    await runtime.restart();
    const node = await member({ runtime }).start();
    const bound = (name, spec) => pod(name, {}, { nodeName: node.name, ...spec });
    const main = { ports: [{ containerPort: 80, hostPort: 8091 }] };
    const held = bound("doomed", { metadata: { finalizers: ["example.test/keep"] } });
    await cluster.apply(bound("waits", { main }), held, bound("on-host", { hostNetwork: true }));
    await cluster.pod("on-host");
    await expectEvent(cluster, "doomed", "NetworkNotReady", "network is not ready");
    expect((await node.cli(["explain", "doomed"])).stdout).toContain("cni plugin not initialized");

    await cluster.request("DELETE", "pods/doomed");
    const { status } = await cluster.pod("doomed", isSettled);
    expect([status.phase, status.containerStatuses[0].state.terminated?.exitCode]).toEqual(["Failed", 137]);
    await cluster.request("PATCH", "pods/doomed", { metadata: { finalizers: null } });
    await cluster.gone("pods/doomed");
    expect((await runtime.sandboxes()).map(({ metadata }) => metadata.name)).toEqual(["on-host"]);

    network.plugins.pop();
    renameSync(put(join(runtime.directory, "draft"), JSON.stringify(network)), config);
    await runtime.restart();
    await cluster.pod("waits");
    expect((await node.problem("HostPortNotMapped")).message).toMatch(/8091\/TCP.*portmap/);
  });

  test("events have the kubelet's key phrases", async ({ cluster, member, runtime }) => {
    const server = createServer((_request, response) => {
      response.writeHead(302, { location: "http://elsewhere.test/" }).end("moved");
    }).listen(0, "127.0.0.1");
    await once(server, "listening");
    const node = await member({ runtime, config: { clusterDNS: [] } }).start();
    const bound = (name, main) => pod(name, {}, { nodeName: node.name, main });
    const closed = { tcpSocket: { host: "127.0.0.1", port: 82 } };
    const fails = { exec: { command: ["sh", "-c", "echo unwell; exit 1"] } };
    await cluster.apply(
      bound("crash", { command: ["false"] }),
      bound("absent", { image: "absent:1", imagePullPolicy: "Never" }),
      bound("sick", { livenessProbe: { ...fails, failureThreshold: 1 } }),
      bound("hooked", { lifecycle: { postStart: fails } }),
      bound("closed", { readinessProbe: { httpGet: { host: "127.0.0.1", port: 81 } }, livenessProbe: closed }),
      bound("unmapped", { envFrom: [{ configMapRef: { name: "absent" } }] }),
      pod("resolver", {}, { nodeName: node.name, dnsConfig: { nameservers: ["10.1.1.1", "10.1.1.2", "10.1.1.3"] } }),
      pod("gated", {}, { nodeName: node.name, readinessGates: [{ conditionType: "example.test/open" }] }),
      pod("late", {}, { nodeName: node.name, activeDeadlineSeconds: 1 }),
      bound("moved", { readinessProbe: { httpGet: { host: "127.0.0.1", port: server.address().port } } }),
    );
    const { uid } = (await cluster.get("pods/crash")).metadata;
    const expected = [
      ["crash", "BackOff", `Back-off restarting failed container main in pod crash_default(${uid})`],
      ["absent", "ErrImageNeverPull", 'Container image "absent:1" is not present with pull policy of Never'],
      ["absent", "Failed", "Error: ErrImageNeverPull"],
      ["sick", "Unhealthy", "Liveness probe failed: unwell"],
      ["sick", "Killing", "Container main failed liveness probe, will be restarted"],
      ["hooked", "FailedPostStartHook", "PostStartHook failed"],
      ["closed", "Unhealthy", 'Get "http://127.0.0.1:81/": dial tcp 127.0.0.1:81: connect: connection refused'],
      ["closed", "Unhealthy", "Liveness probe failed: dial tcp 127.0.0.1:82: connect: connection refused"],
      ["unmapped", "Failed", 'Error: configmap "absent" not found'],
      ["resolver", "MissingClusterDNS", "kubelet does not have ClusterDNS IP configured"],
      ["resolver", "DNSConfigForming", "the applied nameserver line is: 127.0.0.1 10.1.1.1 10.1.1.2"],
      ["late", "DeadlineExceeded", "Pod was active on the node longer than the specified deadline"],
      ["moved", "ProbeWarning", "Readiness probe warning: Probe terminated redirects, Response body: moved"],
    ];
    for (const event of expected) await expectEvent(cluster, ...event);
    await cluster.pod("moved");
    expect((await cluster.get("events?fieldSelector=reason=DeadlineExceeded")).items[0].type).toBe("Normal");
    const gate = 'corresponding condition of pod readiness gate "example.test/open" does not exist.';
    await cluster.pod("gated", ({ status }) => status.conditions?.some(({ message }) => message === gate));
    const [{ failedChecks }] = (await node.pod("sick", () => true)).containers;
    expect(failedChecks).toMatchObject([{ check: "liveness", message: "unwell" }]);
    server.close();
  });
});

suite("a cluster's pods in an outage", ["kubernetes", "containerd", "loop"], () => {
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

  test("the API server stops and comes back, with the agent restarted in between: nothing is unmounted", async ({
    cluster,
    member,
    runtime,
    driver,
    plug,
  }) => {
    const node = await member({ runtime }).start();
    await plug(node);
    await cluster.apply(
      csiPair(driver, "steady"),
      pod("steady", { data: uses("steady"), memory: { emptyDir: { medium: "Memory" } } }, { nodeName: node.name }),
    );
    await cluster.pod("steady");
    const picture = async () => [mountsUnder(node.root), (await runtime.running("steady")).id, driver.log];
    const before = await picture();

    await cluster.apiServer.stop("SIGKILL");
    await node.restart();
    await node.problem("ApiServerUnreachable");
    await node.pod("steady", ({ waitingFor }) => waitingFor?.includes("source"));
    await cluster.startApiServer();
    await node.pod("steady");
    await until(async () => (await node.status()).problems.length === 0);
    expect([await picture(), await inUse(cluster, node)]).toEqual([before, [`kubernetes.io/csi/${DRIVER}^steady`]]);
  });
});
