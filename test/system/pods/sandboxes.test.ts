import { tmpdir } from "node:os";
import { basename } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { container, IDLE, pod } from "../../harness/objects.ts";
import { shell } from "../../harness/runtime/containers.ts";
import { suite } from "../../harness/suite.ts";
import { read, run, until } from "../../harness/util.ts";

suite("the sandbox", ["containerd"], () => {
  test("namespaces, host ports, the cgroup parent, a runtime class and an ephemeral container", async ({
    live: node,
    runtime,
  }) => {
    const main = {
      command: shell(`echo hello > /tmp/index.html; httpd -p 80 -h /tmp; ${IDLE}`),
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
});
