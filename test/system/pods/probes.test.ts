import { expect } from "vitest";
import { loadServices } from "../../csi-driver/driver.ts";
import { test } from "../../harness/fixtures.ts";
import { IDLE, pod } from "../../harness/objects.ts";
import { mainOf, shell } from "../../harness/runtime/containers.ts";
import { suite } from "../../harness/suite.ts";

suite("probes", ["containerd"], () => {
  test("exec, HTTP, TCP and gRPC probes decide readiness, and a liveness failure restarts", async ({
    live: node,
    runtime,
  }) => {
    let status = 2;
    const { Health } = loadServices(new URL("../../../agent/pods/health/health.proto", import.meta.url)).grpc.health.v1;
    const { Server, ServerCredentials } = (await import("@grpc/grpc-js")).default;
    const server = new Server();
    server.addService(Health.service, { Check: (_call, answer) => answer(null, { status }) });
    await new Promise((resolve) => server.bindAsync("0.0.0.0:9000", ServerCredentials.createInsecure(), resolve));
    const often = { periodSeconds: 1, failureThreshold: 1, timeoutSeconds: 5 };
    const serving = { command: shell(`httpd -p 80 -h /tmp; ${IDLE}`), ports: [{ name: "web", containerPort: 80 }] };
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
});
