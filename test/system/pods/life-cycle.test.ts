import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { container, IDLE, pod, secret, workload } from "../../harness/objects.ts";
import { SECOND_IMAGE } from "../../harness/runtime/containerd.ts";
import { mainOf, shell, stateIs } from "../../harness/runtime/containers.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, list, put, read, until } from "../../harness/util.ts";

suite("the life of a pod", ["containerd"], () => {
  test("init containers run in order, with their commands, environment, labels and log files", async ({
    live: node,
    runtime,
  }) => {
    const volumeMounts = [{ name: "work", mountPath: "/work" }];
    const initContainers = ["one", "two"].map((name) =>
      container(name, `echo ${name} >> /work/order`, { volumeMounts }),
    );
    const main = {
      command: ["sh", "-c"],
      args: [`echo $(GREETING) $PWD; cat /work/order; ${IDLE}`],
      workingDir: "/tmp",
      env: [{ name: "GREETING", value: "hello" }],
    };
    const web = await node.run(pod("web", { work: { emptyDir: {} } }, { initContainers, main }));

    const log = join(node.logs, `default_web_${web.uid}/main/0.log`);
    await until(() => read(log).includes("two"));
    expect(read(log).replace(/^\S+ stdout F /gm, "")).toBe("hello /tmp\none\ntwo\n");
    const { id, annotations } = await runtime.running("web");
    expect(annotations).toMatchObject({
      "io.kubernetes.container.restartCount": "0",
      "io.kubernetes.pod.terminationGracePeriod": "30",
    });
    expect(list(node.logs, "../containers")).toContain(`web_default_main-${id}.log`);
  });

  test("the restart policy is honoured, and an ended pod gives up its volumes", async ({ live: node, runtime }) => {
    const scratch = { scratch: { emptyDir: {} } };
    const secondTimeLucky = "[ -e /scratch/tried ] || { touch /scratch/tried; exit 1; }";
    node.write("pods", [
      pod("always", scratch, {
        main: { command: ["sh", "-c", `[ -e /scratch/tried ] || { touch /scratch/tried; exit 0; }; ${IDLE}`] },
      }),
      pod("on-failure", scratch, { restartPolicy: "OnFailure", main: { command: ["sh", "-c", secondTimeLucky] } }),
      pod("never", scratch, { restartPolicy: "Never", main: { command: ["sh", "-c", "exit 3"] } }),
    ]);

    await node.pod("always", ({ containers: [main] }) => main?.state === "running" && main.restarts === 1);
    const succeeded = await node.pod(
      "on-failure",
      ({ phase, volumes }) => phase === "Succeeded" && volumes.length === 0,
    );
    const failed = await node.pod("never", ({ phase, volumes }) => phase === "Failed" && volumes.length === 0);
    expect(succeeded.containers).toMatchObject([{ restarts: 1, exitCode: 0 }]);
    expect(failed.containers).toMatchObject([{ restarts: 0, exitCode: 3 }]);
    expect(list(failed.directory, "volumes/kubernetes.io~empty-dir")).toEqual([]);
    expect((await runtime.sandboxes("never")).map(({ state }) => state)).toEqual(["SANDBOX_NOTREADY"]);
  });

  test("a finished Job is not run again, even when the runtime has forgotten it", async ({ makeNode, runtime }) => {
    const node = await makeNode({ runtime, flags: ["--keep-terminated-pod-volumes"] }).start();
    const out = directoryWith();
    const template = pod(
      "",
      { out: { hostPath: { path: out } }, kept: { emptyDir: {} } },
      { restartPolicy: "Never", main: { command: ["sh", "-c", "echo ran | tee -a /out/runs /kept/runs"] } },
    );
    node.write("job", workload("Job", "once", template));
    await node.pod("once", ({ phase, waitingFor }) => phase === "Succeeded" && !waitingFor);

    await node.stop();
    await runtime.removeAll();
    await node.start();
    await node.catchUp();
    const once = await node.pod("once", ({ phase }) => phase === "Succeeded");
    expect([read(out, "runs"), read(once.path("kept", "runs"))]).toEqual(["ran\n", "ran\n"]);
    expect(await runtime.sandboxes("once")).toEqual([]);
  });

  test("a pod has its grace period, and its volumes until it has ended", async ({ live: node, runtime }) => {
    const out = directoryWith();
    const volumes = { out: { hostPath: { path: out } }, memory: { emptyDir: { medium: "Memory" } } };
    const stubborn =
      "echo kept > /memory/file; trap 'touch /out/told' TERM; touch /out/up; while :; do sleep 1000 & wait; done";
    const web = await node.run(
      pod("web", volumes, { terminationGracePeriodSeconds: 3, main: { command: ["sh", "-c", stubborn] } }),
    );
    await until(() => existsSync(join(out, "up")));

    node.remove("web");
    await until(() => existsSync(join(out, "told")));
    expect(read(web.path("memory", "file"))).toBe("kept\n");
    await node.clean();
    expect(await runtime.sandboxes()).toEqual([]);
  });

  test("a changed image restarts the container and keeps the pod; a changed spec replaces the pod", async ({
    live: node,
    runtime,
  }) => {
    const volumes = { scratch: { emptyDir: {} } };
    const first = await node.run(pod("web", volumes));
    put(first.path("scratch", "file"), "kept");

    node.write("web", pod("web", volumes, { main: { image: SECOND_IMAGE }, metadata: { labels: { new: "label" } } }));
    const second = await node.pod("web", ({ containers: [main] }) => main.restarts === 1 && main.state === "running");
    expect([second.uid, await runtime.exec("web", "cat /scratch/file")]).toEqual([first.uid, "kept"]);

    node.write("web", pod("web", volumes, { main: { env: [{ name: "NEW", value: "variable" }] } }));
    await node.pod("web", ({ uid, state }) => uid !== first.uid && state === "Running");
    await until(() => !existsSync(first.directory));
    expect(await runtime.exec("web", "echo $NEW; ls /scratch")).toBe("variable");
  });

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
      exec: { command: shell(`until [ -e /tmp/up ]; do sleep 0.05; done; echo ${name} >> /out/log`) },
    });
    const main = {
      command: shell(telling("main")),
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

  test("waiting and failing containers carry the kubelet's reasons; deadlines and size limits end pods", async ({
    makeNode,
    runtime,
  }) => {
    const node = await makeNode({ runtime, flags: ["--volume-stats-agg-period=300ms"] }).start();
    node.write("pods", [
      pod("crash", {}, { main: { command: shell("echo run; exit 1") } }),
      pod("root", {}, { main: { securityContext: { runAsNonRoot: true } } }),
      pod("key", {}, { main: { env: [{ name: "A", valueFrom: { secretKeyRef: { name: "late", key: "a" } } }] } }),
      pod("late", {}, { activeDeadlineSeconds: 2 }),
      pod(
        "greedy",
        { scratch: { emptyDir: { sizeLimit: "1Mi" } } },
        { main: { command: shell(`head -c 2000000 /dev/zero > /scratch/x; ${IDLE}`) } },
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
