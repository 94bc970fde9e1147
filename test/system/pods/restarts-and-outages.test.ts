import { existsSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { boundPair, configMap, container, IDLE, pod, secret, uses } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, mountsUnder, sh, until } from "../../harness/util.ts";

suite("the agent or the runtime goes away", ["containerd"], () => {
  test("a restart of the agent remounts and restarts nothing", async ({ live: node, runtime }) => {
    const volumes = {
      memory: { emptyDir: { medium: "Memory" } },
      secret: { secret: { secretName: "s" } },
      config: { configMap: { name: "c" } },
      disk: uses("disk"),
      host: { hostPath: { path: "/tmp" } },
    };
    const main = {
      volumeMounts: [
        ...Object.keys(volumes).map((name) => ({ name, mountPath: `/${name}` })),
        { name: "disk", mountPath: "/part", subPath: "part" },
      ],
    };
    await node.run(
      secret("s", { a: "b" }),
      configMap("c", { a: "b" }),
      boundPair("disk", { local: { path: directoryWith() } }),
      pod("web", volumes, { main }),
    );
    const before = [mountsUnder(node.root), (await runtime.running("web")).id];

    for (const signal of ["SIGTERM", "SIGKILL"]) {
      expect(await node.stop(signal)).toBe(signal === "SIGTERM" ? 0 : null);
      expect((await node.plan()).operations).toEqual([]);
      await node.start();
      await node.pod("web");
      await node.catchUp();
      expect([mountsUnder(node.root), (await runtime.running("web")).id]).toEqual(before);
      expect(node.daemon.log).not.toMatch(/op=\w+ pod=default\/web/);
    }
  });

  test("while containerd is away nothing is torn down, and afterwards the agent goes on", async ({
    live: node,
    runtime,
  }) => {
    const kept = await node.run(pod("kept"));
    const doomed = await node.run(pod("doomed", { memory: { emptyDir: { medium: "Memory" } } }));
    const { id } = await runtime.running("kept");

    await runtime.stop();
    node.remove("doomed");
    node.write("late", pod("late"));
    await node.pod("doomed", ({ problems }) => problems.some(({ reason }) => reason === "RuntimeUnavailable"));
    expect(mountsUnder(doomed.directory)).toHaveLength(1);

    await runtime.restart();
    await node.pod("late");
    await until(() => !existsSync(doomed.directory));
    expect([(await runtime.running("kept")).id, (await node.pod("kept")).uid]).toEqual([id, kept.uid]);
  });

  test("it stops only sandboxes of its own", async ({ makeNode, runtime }) => {
    const config = {
      metadata: { name: "foreign", namespace: "default", uid: "foreign" },
      labels: { "io.kubernetes.pod.uid": "foreign" },
      linux: { securityContext: { namespaceOptions: { network: "NODE" } } },
    };
    await runtime.cri.RunPodSandbox({ config });
    const other = await makeNode({ runtime }).start();
    const node = await makeNode({ runtime }).start();
    await Promise.all([other.run(pod("others")), node.run(pod("own"))]);

    await node.stop();
    node.remove("own");
    sh('rm -r "$1"/pods/* "$1"/volumelet/pods/*', node.root);
    await node.start();
    await until(async () => (await runtime.sandboxes("own")).length === 0);
    expect((await runtime.sandboxes()).map(({ metadata, state }) => `${metadata.name} ${state}`).sort()).toEqual([
      "foreign SANDBOX_READY",
      "others SANDBOX_READY",
    ]);
  });

  test("without a runtime, the volumes of pods that one has started stay", async ({ live: node }) => {
    const web = await node.run(pod("web", { memory: { emptyDir: { medium: "Memory" } } }));
    await node.stop();
    node.remove("web");
    await node.start("--container-runtime-endpoint=none");
    await node.catchUp();
    expect(mountsUnder(web.directory)).toHaveLength(1);
  });
});

suite("what a container's restart or end does not wait for", ["containerd"], () => {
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
});
