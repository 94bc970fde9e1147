import { existsSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { SECOND_IMAGE } from "../harness/containerd.ts";
import { test } from "../harness/fixtures.ts";
import { boundPair, configMap, container, IDLE, manifest, pod, secret, uses, workload } from "../harness/objects.ts";
import { suite } from "../harness/suite.ts";
import { directoryWith, list, mountsUnder, put, read, sh, until, volumelet } from "../harness/util.ts";

suite("pods on containerd", ["containerd"], () => {
  test("a manifest gives a running pod with every kind of volume, and removing it leaves nothing", async ({
    live: node,
    runtime,
  }) => {
    const [host, disk] = [directoryWith({ given: "host" }), directoryWith({ given: "disk" })];
    const name = { path: "name", fieldRef: { fieldPath: "metadata.name" } };
    const volumes = {
      scratch: { emptyDir: {} },
      memory: { emptyDir: { medium: "Memory", sizeLimit: "4Mi" } },
      host: { hostPath: { path: host, type: "Directory" } },
      disk: uses("disk"),
      config: { configMap: { name: "settings" } },
      secret: { secret: { secretName: "login" } },
      about: { downwardAPI: { items: [name] } },
      all: {
        projected: {
          sources: [
            { configMap: { name: "settings" } },
            { secret: { name: "login" } },
            { downwardAPI: { items: [name] } },
          ],
        },
      },
    };
    node.write(
      "objects",
      configMap("settings", { colour: "red" }),
      secret("login", { password: "hunter2" }),
      boundPair("disk", { local: { path: disk } }),
    );
    const web = await node.run(pod("web", volumes));

    const files =
      "/host/given /disk/given /config/colour /secret/password /about/name /all/colour /all/password /all/name";
    expect(await runtime.exec("web", `for f in ${files}; do echo $(cat $f); done`)).toBe(
      "host\ndisk\nred\nhunter2\nweb\nred\nhunter2\nweb",
    );
    await runtime.exec("web", "for v in scratch memory host disk; do echo $v > /$v/written; done");
    expect([read(web.path("scratch", "written")), read(web.path("memory", "written"))]).toEqual([
      "scratch\n",
      "memory\n",
    ]);
    for (const volume of ["config", "secret", "about", "all"])
      await expect(runtime.exec("web", `touch /${volume}/x`)).rejects.toThrow("Read-only");

    node.write(
      "objects",
      configMap("settings", { colour: "blue" }),
      secret("login", { password: "hunter2" }),
      boundPair("disk", { local: { path: disk } }),
    );
    await until(async () => (await runtime.exec("web", "cat /config/colour /all/colour")) === "blueblue");

    node.remove("web");
    await node.clean();
    expect(await runtime.sandboxes()).toEqual([]);
    expect([list(node.logs), list(node.logs, "../containers")]).toEqual([[], []]);
    expect([read(host, "written"), read(disk, "written")]).toEqual(["host\n", "disk\n"]);
    expect(node.log).not.toContain("hunter2");
  });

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

  test("mounts propagate as each volumeMount asks", async ({ live: node, runtime }) => {
    const shared = directoryWith();
    for (const name of ["in", "out"]) mkdirSync(join(shared, name));
    const volumeMounts = ["None", "HostToContainer", "Bidirectional"].map((mode) => ({
      name: "shared",
      mountPath: `/${mode}`,
      mountPropagation: mode,
    }));
    await node.run(
      pod(
        "web",
        { shared: { hostPath: { path: shared } } },
        { main: { volumeMounts, securityContext: { privileged: true } } },
      ),
    );

    sh('mount -t tmpfs tmpfs "$1/in"; touch "$1/in/seen"', shared);
    expect(await runtime.exec("web", "ls /*/in/seen")).toBe("/Bidirectional/in/seen\n/HostToContainer/in/seen");
    await runtime.exec("web", "mount -t tmpfs tmpfs /Bidirectional/out; touch /Bidirectional/out/seen");
    expect(list(shared, "out")).toEqual(["seen"]);
  });

  test("a container gets subPaths, read-only mounts, nested mounts and its volumes' groups", async ({
    live: node,
    runtime,
  }) => {
    const disk = directoryWith({ "web/file": "mine" });
    const volumeMounts = [
      { name: "disk", mountPath: "/own", subPathExpr: "$(POD)" },
      { name: "frozen", mountPath: "/frozen" },
      { name: "config", mountPath: "/config" },
      { name: "scratch", mountPath: "/config/inner" },
    ];
    const volumes = {
      disk: uses("disk"),
      frozen: uses("disk", { readOnly: true }),
      config: { configMap: { name: "c" } },
      scratch: {},
    };
    const main = { volumeMounts, env: [{ name: "POD", valueFrom: { fieldRef: { fieldPath: "metadata.name" } } }] };
    const pair = boundPair("disk", { local: { path: disk } }, { annotations: { "pv.beta.kubernetes.io/gid": "4321" } });
    await node.run(
      pair,
      configMap("c", { a: "b" }),
      pod("web", volumes, { main, securityContext: { runAsUser: 1000, fsGroup: 2000 } }),
    );

    expect(
      await runtime.exec("web", "echo more >> /own/file; touch /config/inner/x; cat /frozen/web/file; id -G"),
    ).toBe("minemore\n0 2000 4321");
    await expect(runtime.exec("web", "touch /frozen/x")).rejects.toThrow("Read-only");
  });

  test("it stops only sandboxes of its own", async ({ makeNode, runtime }) => {
    const config = {
      metadata: { name: "foreign", namespace: "default", uid: "foreign" },
      labels: { "io.kubernetes.pod.uid": "foreign" },
      linux: { securityContext: { namespaceOptions: { network: "NODE" } } },
    };
    await runtime.cri.RunPodSandbox({ config });
    const [other, node] = [await makeNode({ runtime }).start(), await makeNode({ runtime }).start()];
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

  test("--runonce brings the pods up, reports and leaves them running", async ({ makeNode, runtime }) => {
    const node = makeNode({ runtime });
    node.write("web", pod("web", { scratch: {} }));
    const good = await volumelet([...node.flags, "--runonce", "-o", "json"]);
    expect([good.status, JSON.parse(good.stdout).pods[0].state]).toEqual([0, "Running"]);
    const { id } = await runtime.running("web");

    node.write("bad", pod("bad", {}, { main: { image: "absent:1", imagePullPolicy: "Never" } }));
    const bad = await volumelet([...node.flags, "--runonce"]);
    expect([bad.status, (await runtime.running("web")).id]).toEqual([1, id]);
    expect(bad.stdout).toContain('image "absent:1" is not present with pull policy of Never');
  });

  test("try runs the containers too when it is given a runtime, and leaves nothing", async ({ runtime }) => {
    const input = manifest(
      configMap("c", { word: "tried" }),
      pod(
        "web",
        { c: { configMap: { name: "c" } } },
        { restartPolicy: "Never", main: { command: ["cat", "/c/word"] } },
      ),
    );
    const { status, stdout } = await volumelet(
      ["try", "-", "--resolv-conf=", "--container-runtime-endpoint", runtime.endpoint],
      { input },
    );
    expect(stdout).toMatch(/startPod +default\/web[\s\S]*Nothing is left/);
    expect([status, await runtime.sandboxes()]).toEqual([0, []]);
  });
});
