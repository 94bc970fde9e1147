import { totalmem } from "node:os";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { pod } from "../../harness/objects.ts";
import { MOST_CPU } from "../../harness/runtime/containers.ts";
import { suite } from "../../harness/suite.ts";
import { TOP } from "../../harness/tools.ts";

suite("admission", ["containerd"], () => {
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
});

suite("the pods that a cluster is made of", ["containerd"], () => {
  test.for([
    ["network-agent", ["net"]],
    ["control-plane", ["api", "controller", "store"]],
  ])("those of %s.yaml are valid, and are admitted", async ([file, names], { live }) => {
    const { problems, operations } = await live.plan(join(TOP, `test/manifests/${file}.yaml`));
    expect(problems).toEqual([]);
    const started = operations.filter(({ op }) => op === "startPod").map((it) => it.pod);
    expect(started.sort()).toEqual(names.map((name) => `kube-system/${name}`));
  });
});
