import { existsSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { expect } from "vitest";
import { loadServices, serve } from "../csi-driver/driver.ts";
import { test } from "../harness/fixtures.ts";
import { container, IDLE, pod, secret } from "../harness/objects.ts";
import { startRegistry } from "../harness/registry.ts";
import { suite } from "../harness/suite.ts";
import { Daemon, directoryWith, list, MAIN, put, read, run, until } from "../harness/util.ts";

const sh = (script) => ["sh", "-c", script];
const mainOf = ({ containers }) => containers.find(({ name }) => name === "main") ?? {};
const stateIs = (state) => (it) => mainOf(it).state === state;

suite("life cycle", ["containerd"], () => {
  test("sidecars start first and stop last, and hooks run", async ({ live: node }) => {
    const out = directoryWith();
    const volumeMounts = [{ name: "out", mountPath: "/out" }];
    const telling = (name) =>
      `trap 'echo stop ${name} >> /out/log; exit 0' TERM; echo start ${name} >> /out/log; touch /tmp/up; while :; do sleep 1000 & wait; done`;
    const startupProbe = { exec: { command: ["test", "-e", "/tmp/up"] }, periodSeconds: 1 };
    const initContainers = ["one", "two"].map((name) =>
      container(name, telling(name), { restartPolicy: "Always", volumeMounts, startupProbe }),
    );
    const hook = (name) => ({
      exec: { command: sh(`until [ -e /tmp/up ]; do sleep 0.05; done; echo ${name} >> /out/log`) },
    });
    const main = {
      command: sh(telling("main")),
      lifecycle: { postStart: hook("postStart"), preStop: hook("preStop") },
    };
    await node.delete(await node.run(pod("web", { out: { hostPath: { path: out } } }, { initContainers, main })));
    expect(read(out, "log").trim().split("\n")).toEqual([
      "start one",
      "start two",
      "start main",
      "postStart",
      "preStop",
      "stop main",
      "stop two",
      "stop one",
    ]);
  });

  test("exec, HTTP, TCP and gRPC probes decide readiness, and a liveness failure restarts", async ({
    live: node,
    runtime,
  }) => {
    let status = 2;
    const { Health } = loadServices(new URL("../../agent/pods/health/health.proto", import.meta.url)).grpc.health.v1;
    const { Server, ServerCredentials } = (await import("@grpc/grpc-js")).default;
    const server = new Server();
    server.addService(Health.service, { Check: (_call, answer) => answer(null, { status }) });
    await new Promise((resolve) => server.bindAsync("0.0.0.0:9000", ServerCredentials.createInsecure(), resolve));
    const often = { periodSeconds: 1, failureThreshold: 1, timeoutSeconds: 5 };
    const serving = { command: sh(`httpd -p 80 -h /tmp; ${IDLE}`), ports: [{ name: "web", containerPort: 80 }] };
    node.write("pods", [
      pod("http", {}, { main: { ...serving, readinessProbe: { httpGet: { path: "/ready", port: "web" }, ...often } } }),
      pod("tcp", {}, { main: { readinessProbe: { tcpSocket: { port: 81 }, ...often } } }),
      pod("grpc", {}, { hostNetwork: true, main: { readinessProbe: { grpc: { port: 9000 }, ...often } } }),
      pod(
        "exec",
        {},
        {
          restartPolicy: "OnFailure",
          main: { livenessProbe: { exec: { command: ["test", "!", "-e", "/tmp/sick"] }, ...often } },
        },
      ),
    ]);
    for (const name of ["http", "tcp", "grpc"]) expect(mainOf(await node.pod(name)).ready, name).toBe(false);

    status = 1;
    await Promise.all([
      runtime.exec("http", "touch /tmp/ready"),
      runtime.exec("tcp", "httpd -p 81 >/dev/null 2>&1"),
      runtime.exec("exec", "touch /tmp/sick"),
    ]);
    for (const name of ["http", "tcp", "grpc"]) await node.pod(name, (it) => mainOf(it).ready);
    await node.pod("exec", (it) => mainOf(it).restarts === 1 && mainOf(it).state === "running");
    server.forceShutdown();
  });

  test("waiting and failing containers carry the kubelet's reasons; deadlines and size limits end pods", async ({
    makeNode,
    runtime,
  }) => {
    const node = await makeNode({ runtime, flags: ["--volume-stats-agg-period=300ms"] }).start();
    node.write("pods", [
      pod("crash", {}, { main: { command: sh("echo run; exit 1") } }),
      pod("root", {}, { main: { securityContext: { runAsNonRoot: true } } }),
      pod("key", {}, { main: { env: [{ name: "A", valueFrom: { secretKeyRef: { name: "late", key: "a" } } }] } }),
      pod("late", {}, { activeDeadlineSeconds: 2 }),
      pod(
        "greedy",
        { scratch: { emptyDir: { sizeLimit: "1Mi" } } },
        { main: { command: sh(`head -c 2000000 /dev/zero > /scratch/x; ${IDLE}`) } },
      ),
    ]);
    expect(mainOf(await node.pod("crash", stateIs("CrashLoopBackOff")))).toMatchObject({
      restarts: 1,
      message: expect.stringContaining("back-off 10s"),
    });
    expect((await node.cli(["logs", "crash", "--previous"])).stdout).toBe("run\n");
    expect(mainOf(await node.pod("root", stateIs("CreateContainerConfigError"))).message).toContain("runAsNonRoot");
    await node.pod("key", stateIs("CreateContainerConfigError"));
    node.write("secret", secret("late", { a: "b" }));
    await node.pod("key", stateIs("running"));
    await node.pod("late", ({ state }) => state === "DeadlineExceeded");
    expect((await node.pod("greedy", ({ state }) => state === "Evicted")).problems[0].message).toContain(
      '"scratch" exceeds the limit "1Mi"',
    );
  });

  test("a dead sandbox is made again with the next attempt, and its init containers run again", async ({
    live: node,
    runtime,
  }) => {
    const volumeMounts = [{ name: "scratch", mountPath: "/scratch" }];
    await node.run(
      pod(
        "web",
        { scratch: {} },
        { initContainers: [container("first", "echo ran >> /scratch/runs", { volumeMounts })] },
      ),
    );
    const [{ id }] = await runtime.sandboxes("web");
    process.kill(JSON.parse((await runtime.cri.PodSandboxStatus({ id, verbose: true })).info.info).pid, "SIGKILL");
    await node.pod("web", (it) => mainOf(it).restarts === 1 && mainOf(it).state === "running");
    expect([
      await runtime.exec("web", "cat /scratch/runs"),
      (await runtime.sandboxes("web")).map(({ metadata }) => metadata.attempt).sort(),
    ]).toEqual(["ran\nran", [0, 1]]);
  });
});

suite("containers", ["containerd"], () => {
  test("namespaces, host ports, the cgroup parent, a runtime class and an ephemeral container", async ({
    live: node,
    runtime,
  }) => {
    const main = {
      command: sh(`echo hello > /tmp/index.html; httpd -p 80 -h /tmp; ${IDLE}`),
      ports: [{ containerPort: 80, hostPort: 8080 }],
      resources: { requests: { cpu: "10m" } },
    };
    const spec = { main, runtimeClassName: "plain", shareProcessNamespace: true };
    node.write("class", {
      apiVersion: "node.k8s.io/v1",
      kind: "RuntimeClass",
      metadata: { name: "plain" },
      handler: "runc",
    });
    const [web] = await Promise.all([
      node.run(pod("web", {}, spec)),
      node.run(pod("host", {}, { hostPID: true, hostIPC: true, hostNetwork: true })),
    ]);
    await until(async () => (await (await fetch("http://10.88.0.1:8080/")).text()) === "hello\n");
    const { info } = await runtime.cri.ContainerStatus({ id: (await runtime.running("web")).id, verbose: true });
    expect(read(`/proc/${JSON.parse(info.info).pid}/cgroup`)).toContain(
      `/${basename(tmpdir())}/kubepods/burstable/pod${web.uid}/`,
    );
    const namespaces = "for n in pid ipc net; do readlink /proc/self/ns/$n; done";
    expect(await runtime.exec("host", namespaces)).toBe((await run("sh", ["-c", namespaces])).stdout.trim());

    node.write("web", pod("web", {}, { ...spec, ephemeralContainers: [container("debug")] }));
    expect(await runtime.exec("web", "ps", "debug")).toContain("httpd");
    await node.delete(web);
    expect((await run("find", ["/sys/fs/cgroup", "-name", `pod${web.uid}`])).stdout).toBe("");
  });

  test("a pod is refused, with the field, for what cannot be given, and admitted when there is room", async ({
    makeNode,
    runtime,
  }) => {
    const node = await makeNode({ runtime, flags: ["--max-pods=2"] }).start();
    const port = { main: { ports: [{ containerPort: 80, hostPort: 8081 }] } };
    const first = await node.run(pod("first", {}, port));
    const refused = {
      "spec.hostUsers": { hostUsers: false },
      "spec.securityContext.sysctls[0]": { securityContext: { sysctls: [{ name: "net.core.somaxconn", value: "1" }] } },
      "spec.securityContext.supplementalGroupsPolicy": { securityContext: { supplementalGroupsPolicy: "Strict" } },
      "spec.nodeSelector": { nodeSelector: { disk: "ssd" } },
      "not enough cpu": { main: { resources: { requests: { cpu: "9999" } } } },
      "host port 8081/TCP is taken by default/first": port,
    };
    node.write(
      "refused",
      Object.values(refused).map((spec, index) => pod(`pod-${index}`, {}, spec)),
    );
    for (const [index, words] of Object.keys(refused).entries()) {
      expect((await node.pod(`pod-${index}`, ({ state }) => state === "Refused")).problems[0].message).toContain(words);
    }
    await node.run(pod("sandboxed", {}, { hostNetwork: true }));
    node.write("third", pod("third"));
    await node.problem("OutOfpods");
    node.remove("third");
    await node.delete(first);
    await node.pod("pod-5");

    node.write("sandboxed", pod("sandboxed", {}, { runtimeClassName: "gvisor" }));
    expect((await node.problem("FailedCreatePodSandBox")).message).toContain('RuntimeClass "gvisor" not found');
  });

  test("logs are followed and rotated, and exec gives the command's output and status", async ({
    makeNode,
    runtime,
  }) => {
    const node = makeNode({ runtime, flags: ["--container-log-max-size=1Ki", "--container-log-max-files=3"] });
    const config = put(
      join(node.directory, "config.yaml"),
      "apiVersion: kubelet.config.k8s.io/v1beta1\nkind: KubeletConfiguration\ncontainerLogMonitorInterval: 1s\n",
    );
    await node.start(`--config=${config}`);
    const web = await node.run(
      pod(
        "web",
        {},
        {
          restartPolicy: "Never",
          main: { command: sh("n=0; until [ -e /tmp/end ]; do n=$((n + 1)); echo $n; sleep 0.01; done; echo end") },
        },
      ),
    );
    const follower = new Daemon(process.execPath, [MAIN, "logs", "-f", "web", `--root-dir=${node.root}`]);
    const seen = new Set();
    const files = () => list(node.logs, `default_web_${web.uid}/main`);
    await until(() => files().every((name) => seen.add(name)) && seen.size > 4 && follower.log);
    expect(files().length).toBeLessThanOrEqual(3);

    expect(await node.cli(["exec", "web", "--", ...sh("echo out; echo err >&2; exit 7")])).toEqual({
      status: 7,
      stdout: "out\n",
      stderr: "err\n",
    });
    expect((await node.cli(["exec", "-i", "web", "--", "head", "-n1"], { input: "typed\n" })).stdout).toBe("typed\n");
    expect((await node.cli(["logs", "wbe"])).stderr).toContain('Did you mean "web"?');
    await runtime.exec("web", "touch /tmp/end").catch(() => {});
    await follower.exited;
    const lines = follower.log.trim().split("\n");
    expect(lines).toEqual([...lines.slice(0, -1).map((_, index) => String(Number(lines[0]) + index)), "end"]);
  });

  test("a device plugin's devices, mounts, variables and annotations reach the container, and stay its own", async ({
    live: node,
    runtime,
  }) => {
    const { v1beta1 } = loadServices(new URL("../../agent/pods/devices/device-plugin.proto", import.meta.url));
    const [directory, libraries, allocated] = [
      join(node.root, "device-plugins"),
      directoryWith({ file: "mounted" }),
      [],
    ];
    const handlers = {
      GetDevicePluginOptions: (_call, answer) => answer(null, {}),
      ListAndWatch: (call) =>
        call.write({
          devices: [
            { id: "a", health: "Healthy" },
            { id: "b", health: "Healthy" },
            { id: "c", health: "Unhealthy" },
          ],
        }),
      Allocate(
        {
          request: {
            containerRequests: [{ ids }],
          },
        },
        answer,
      ) {
        allocated.push(...ids);
        const places = {
          mounts: [{ containerPath: "/vendor", hostPath: libraries }],
          devices: [{ containerPath: "/dev/widget", hostPath: "/dev/zero", permissions: "r" }],
        };
        answer(null, {
          containerResponses: [
            { envs: { WIDGET: ids.join(), MODE: "plugin" }, annotations: { widget: "yes" }, ...places },
          ],
        });
      },
    };
    const register = async () => {
      const stop = await serve(join(directory, "widget.sock"), [[v1beta1.DevicePlugin, handlers]]);
      const client = new v1beta1.Registration(
        `unix://${directory}/kubelet.sock`,
        (await import("@grpc/grpc-js")).default.credentials.createInsecure(),
      );
      await new Promise((resolve) =>
        client.Register({ version: "v1beta1", endpoint: "widget.sock", resourceName: "vendor.test/widget" }, resolve),
      );
      return stop;
    };
    const user = (name) =>
      pod(
        name,
        {},
        { main: { env: [{ name: "MODE", value: "own" }], resources: { limits: { "vendor.test/widget": "1" } } } },
      );
    node.write("one", user("one"));
    await node.problem("OutOfvendor.test/widget");
    (await register().then(async (stop) => (await node.pod("one")) && stop))();
    expect(await runtime.exec("one", "test -c /dev/widget; echo $WIDGET $MODE $(cat /vendor/file)")).toBe(
      "a own mounted",
    );
    expect([(await runtime.running("one")).annotations.widget, node.log]).toEqual([
      "yes",
      expect.stringContaining("MODE overrides"),
    ]);

    await node.restart();
    expect(existsSync(join(directory, "widget.sock"))).toBe(false);
    const stop = await register();
    await node.run(user("two"));
    expect([await runtime.exec("two", "echo $WIDGET"), allocated]).toEqual(["b", ["a", "b"]]);
    stop();
  });
});

suite("images", ["containerd", "registry"], () => {
  test("pull policies, pull secrets and back-off against a real registry, and collection of what is unused", async ({
    makeNode,
    runtime,
  }) => {
    const [open, closed] = await Promise.all([startRegistry(5001), startRegistry(5002, "me:hunter2")]);
    const [latest, secretImage] = [
      await open.push("app", "latest", { Env: ["PATH=/bin", "V=1"], User: "app" }),
      await closed.push("private", "1", { Env: ["PATH=/bin", "V=2"] }),
    ];
    const node = await makeNode({ runtime }).start();
    await node.run(pod("first", {}, { main: { image: latest } }));
    await open.push("app", "latest", { Env: ["PATH=/bin", "V=newer"] });
    await node.run(pod("cached", {}, { main: { image: latest, imagePullPolicy: "IfNotPresent" } }));
    await node.run(pod("always", {}, { main: { image: latest } }));
    expect(
      await Promise.all(["first", "cached", "always"].map((name) => runtime.exec(name, "echo $V $(id -u)"))),
    ).toEqual(["1 1234", "1 1234", "newer 0"]);

    node.write("private", pod("private", {}, { imagePullSecrets: [{ name: "login" }], main: { image: secretImage } }));
    await node.pod("private", stateIs("ErrImagePull"));
    await node.pod("private", stateIs("ImagePullBackOff"));
    node.write(
      "login",
      secret("login", {
        ".dockerconfigjson": JSON.stringify({ auths: { [closed.host]: { auth: btoa("me:hunter2") } } }),
      }),
    );
    await node.delete(await node.pod("private"));
    expect(node.log).not.toContain("hunter2");

    await node.stop();
    // The sandbox's image is in use by a container, which keeps it for the other tests.
    node.write("keeper", pod("keeper"));
    await node.start("--image-gc-high-threshold=0", "--image-gc-low-threshold=0", "--minimum-image-ttl-duration=2s");
    const has = async (image) => !!(await runtime.images.ImageStatus({ image: { image } })).image;
    await until(async () => !(await has(secretImage)));
    expect(await has(latest)).toBe(true);
    await Promise.all([open.stop(), closed.stop()]);
  });
});
