import { once } from "node:events";
import { mkdirSync, readdirSync, renameSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { availableParallelism, totalmem } from "node:os";
import { join } from "node:path";
import grpc from "@grpc/grpc-js";
import { expect } from "vitest";
import { loadServices, serve } from "../csi-driver/driver.ts";
import { test } from "../harness/cluster-fixtures.ts";
import { Containerd } from "../harness/containerd.ts";
import { container, IDLE, pod } from "../harness/objects.ts";
import { suite } from "../harness/suite.ts";
import { directoryWith, put, read, until } from "../harness/util.ts";

const MOST_CPU = { requests: { cpu: `${availableParallelism() * 700}m` } };
const isSettled = ({ status }) => status.phase !== "Pending";
const phaseOf = async (cluster, name) => (await cluster.pod(name, isSettled)).status.phase;

async function expectEvent(cluster, name, reason, words) {
  const messages = async () => {
    const { items } = await cluster.get(`events?fieldSelector=reason=${reason},involvedObject.name=${name}`);
    return items.map(({ message }) => message);
  };
  await until(async () => expect(await messages()).toContainEqual(expect.stringContaining(words)) || true, {
    everyMs: 100,
  });
}

/** Registers a plugin with one widget. Returns a function that stops it. */
async function plugWidget(node) {
  const { v1beta1 } = loadServices(new URL("../../agent/pods/devices/device-plugin.proto", import.meta.url));
  const directory = join(node.root, "device-plugins");
  const handlers = {
    GetDevicePluginOptions: (_call, answer) => answer(null, {}),
    ListAndWatch: (call) => call.write({ devices: [{ id: "a", health: "Healthy" }] }),
    Allocate: (_call, answer) => answer(null, { containerResponses: [{ envs: { WIDGET: "a" } }] }),
  };
  const stop = await serve(join(directory, "widget.sock"), [[v1beta1.DevicePlugin, handlers]]);
  const client = new v1beta1.Registration(`unix://${directory}/kubelet.sock`, grpc.credentials.createInsecure());
  const introduction = { version: "v1beta1", endpoint: "widget.sock", resourceName: "vendor.test/widget" };
  await new Promise((resolve) => client.Register(introduction, resolve));
  client.close();
  return stop;
}

suite("what a pod is refused for, and what it is told", ["kubernetes", "containerd"], () => {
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

  test("a pod that has succeeded takes no room after a restart", async ({ live: node }) => {
    const ports = [{ containerPort: 80, hostPort: 8090 }];
    const main = { command: ["true"], resources: MOST_CPU, ports };
    node.write("job", pod("job", {}, { main, restartPolicy: "Never" }));
    await node.pod("job", ({ phase }) => phase === "Succeeded");
    await node.stop();
    node.write("next", pod("next", {}, { main: { resources: MOST_CPU, ports } }));
    await node.start();
    expect((await node.pod("next")).problems).toEqual([]);
    expect(node.log).not.toContain("OutOfcpu");
  });

  test("fields that have no effect here are noted, and the pod runs", async ({ live: node }) => {
    const securityContext = { seLinuxOptions: { type: "spc_t", level: "s0" } };
    const main = { securityContext, lifecycle: { stopSignal: "SIGUSR1" } };
    const web = await node.run(pod("web", {}, { securityContext, hostnameOverride: "other", main }));
    expect(web.problems).toEqual([]);
    expect(web.notes.map(({ field }) => field)).toEqual([
      "spec.securityContext.seLinuxOptions",
      "spec.hostnameOverride",
      "spec.containers[0].securityContext.seLinuxOptions",
      "spec.containers[0].lifecycle.stopSignal",
    ]);
  });

  test("a pod's own resources count at admission, and bound its containers", async ({ live: node, runtime }) => {
    const resources = { requests: MOST_CPU.requests, limits: { memory: "64Mi" } };
    await node.run(pod("web", {}, { resources }));
    const limit = "cat /sys/fs/cgroup/memory.max 2>/dev/null || cat /sys/fs/cgroup/memory/memory.limit_in_bytes";
    expect(await runtime.exec("web", limit)).toBe(String(64 << 20));
    node.write("second", pod("second", {}, { resources }));
    expect((await node.problem("OutOfcpu")).pod).toBe("default/second");
  });

  test("a pod's own resources weigh its containers, and show in their variables", async ({ live: node, runtime }) => {
    const env = [{ name: "CPU", valueFrom: { resourceFieldRef: { resource: "limits.cpu", divisor: "1m" } } }];
    const resources = { limits: { cpu: "300m" }, requests: { memory: String(Math.ceil(totalmem() * 0.105)) } };
    await node.run(pod("web", {}, { resources, main: { env } }));
    expect(await runtime.exec("web", "echo $CPU")).toBe("300");
    const { info } = await runtime.cri.ContainerStatus({ id: (await runtime.running("web")).id, verbose: true });
    expect(JSON.parse(info.info).config.linux.resources).toMatchObject({
      cpu_shares: 307,
      oom_score_adj: expect.closeTo(895, -1),
    });

    const main = { resources: { requests: { memory: "128Mi" } } };
    node.write("odd", pod("odd", {}, { resources: { limits: { memory: "64Mi" } }, main }));
    expect((await node.problem("InvalidField")).message).toContain("spec.resources.limits.memory is 64Mi");
  });

  test("a container restarts with its devices while their plugin is away", async ({ live: node, runtime }) => {
    const unplug = await plugWidget(node);
    await node.run(pod("web", {}, { main: { resources: { limits: { "vendor.test/widget": "1" } } } }));
    unplug();
    await until(async () => (await node.status()).drivers.some(({ state }) => state === "broken"));
    await runtime.cri.StopContainer({ containerId: (await runtime.running("web")).id, timeout: 0 });
    await node.pod("web", ({ state, containers }) => state === "Running" && containers[0].restarts === 1);
    expect(await runtime.exec("web", "echo $WIDGET")).toBe("a");
  });

  test("what only a new sandbox or another container needs holds up no restart", async ({ live: node, runtime }) => {
    const runtimeClass = { apiVersion: "node.k8s.io/v1", kind: "RuntimeClass", metadata: { name: "plain" } };
    node.write("class", { ...runtimeClass, handler: "runc" });
    const longName = { hostNetwork: true, hostname: "h".repeat(60), subdomain: "sub", setHostnameAsFQDN: true };
    const spec = { ...longName, runtimeClassName: "plain" };
    await node.run(pod("web", {}, spec));
    node.remove("class");
    const debug = container("debug", IDLE, { securityContext: { procMount: "Unmasked" } });
    node.write("web", pod("web", {}, { ...spec, ephemeralContainers: [debug] }));
    expect((await node.problem("CreateContainerConfigError")).message).toContain("procMount");
    await node.restart();

    await runtime.cri.StopContainer({ containerId: (await runtime.running("web")).id, timeout: 0 });
    await until(async () => (await runtime.containers("web", "main")).length === 2);
    await runtime.running("web");
  });

  test("a termination log that cannot be read does not keep a pod from ending", async ({ live: node, runtime }) => {
    const { uid } = await node.run(pod("web", {}, { restartPolicy: "Never" }));
    const directory = join(node.root, "pods", uid, "containers/main");
    const log = join(directory, readdirSync(directory)[0]);
    rmSync(log);
    mkdirSync(log);
    await runtime.cri.StopContainer({ containerId: (await runtime.running("web")).id, timeout: 0 });
    await node.pod("web", ({ phase }) => phase === "Failed");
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
