import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { churn } from "../harness/churn.ts";
import { test } from "../harness/fixtures.ts";
import { boundPair, configMap, pod, uses } from "../harness/objects.ts";
import { suite } from "../harness/suite.ts";
import { directoryWith, put, read, sh, until } from "../harness/util.ts";

suite("crashes and races under running containers", ["containerd", "loop"], () => {
  test("113979: across a restart during a long preStop hook, volumes stay until the container has ended", async ({
    live: node,
  }) => {
    const out = directoryWith();
    const script = "touch /out/stopping; while [ ! -e /out/go ]; do sleep 0.1; done; cp /memory/file /out/copy";
    const volumes = { out: { hostPath: { path: out } }, memory: { emptyDir: { medium: "Memory" } } };
    const web = await node.run(
      pod("web", volumes, {
        terminationGracePeriodSeconds: 600,
        main: { lifecycle: { preStop: { exec: { command: ["sh", "-c", script] } } } },
      }),
    );
    put(web.path("memory", "file"), "precious");
    node.remove("web");
    await until(() => existsSync(join(out, "stopping")));
    await node.restart();
    await node.pod("web", ({ waitingFor }) => waitingFor === "its containers to stop");
    put(join(out, "go"), "");
    await node.clean();
    expect(read(out, "copy")).toBe("precious");
  });

  test("a subPath stays bound while its container ends, and what that writes last is kept", async ({ live: node }) => {
    const data = directoryWith();
    const last = "touch /part/stopping; while [ ! -e /part/go ]; do sleep 0.1; done; echo bye > /part/last; exit 0";
    const main = {
      command: ["sh", "-c", `trap '${last}' TERM; touch /part/up; while :; do sleep 1000 & wait; done`],
      volumeMounts: [{ name: "data", mountPath: "/part", subPath: "part" }],
    };
    await node.run(pod("web", { data: { hostPath: { path: data } } }, { main, terminationGracePeriodSeconds: 600 }));
    await until(() => existsSync(join(data, "part/up")));
    node.remove("web");
    await until(() => existsSync(join(data, "part/stopping")));
    expect(node.leftovers.filter((path) => path.includes("volume-subpaths"))).toHaveLength(1);
    put(join(data, "part/go"), "");
    await node.clean();
    expect(read(data, "part/last")).toBe("bye\n");
  });

  test("127602: containers start on a subPath of a ConfigMap that keeps changing", async ({ live: node }) => {
    const main = { command: ["cat", "/file"], volumeMounts: [{ name: "c", mountPath: "/file", subPath: "key" }] };
    let version = 0;
    const change = () => node.write("config", configMap("c", { key: String(version++) }));
    change();
    const changing = setInterval(change, 10);
    node.write(
      "pods",
      [0, 1, 2].map((index) =>
        pod(`pod-${index}`, { c: { configMap: { name: "c" } } }, { main, restartPolicy: "Never" }),
      ),
    );
    const ended = await Promise.all(
      [0, 1, 2].map((index) => node.pod(`pod-${index}`, ({ phase }) => /Succeeded|Failed/.test(phase))),
    ).finally(() => clearInterval(changing));
    expect(ended.map(({ phase }) => phase)).toEqual(["Succeeded", "Succeeded", "Succeeded"]);
  });

  test("a container never starts on the bare directory under a mount that has gone", async ({
    live: node,
    runtime,
  }) => {
    const disk = directoryWith({ file: "precious" });
    const main = { command: ["sh", "-c", "cat /data/file >> /out/seen; exec sleep 1000"] };
    const out = directoryWith();
    const web = await node.run(
      boundPair("disk", { local: { path: disk } }),
      pod("web", { data: uses("disk"), out: { hostPath: { path: out } } }, { main }),
    );
    await until(() => read(out, "seen") === "precious");
    node.daemon.child.kill("SIGSTOP");
    await runtime.cri.StopContainer({ containerId: (await runtime.running("web")).id, timeout: 0 });
    sh('umount "$1"', web.path("data"));
    node.daemon.child.kill("SIGCONT");
    await node.pod("web", ({ containers: [it] }) => it.restarts === 1 && it.state === "running");
    await until(() => read(out, "seen") === "preciousprecious");
  });

  test("the agent is killed at seeded moments during pod churn", { timeout: 240_000 }, async () => {
    expect((await churn({ kills: 12, seed: 7 })).calls).toBeGreaterThan(20);
  });
});
