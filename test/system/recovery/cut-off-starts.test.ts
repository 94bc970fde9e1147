import { existsSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { expect } from "vitest";
import { test as base } from "../../harness/fixtures.ts";
import { IMAGE, pod } from "../../harness/objects.ts";
import { Containerd } from "../../harness/runtime/containerd.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, put, read, run, until } from "../../harness/util.ts";

/** Stands in for runc. While a file such as `container-start` is beside it, that step does not return. */
const HELD_RUNC = `#!/bin/sh
here=$(dirname "$0")
for word; do case $word in create|start) verb=$word;; esac; id=$word; done
[ -n "$verb" ] || exec runc "$@"
kind=container
grep -q 'container-type":"sandbox' "../$id/config.json" && kind=sandbox
runc "$@" || exit
while [ -e "$here/$kind-$verb" ]; do touch "$here/held"; sleep 0.02; done
`;

let shared;
async function startHeldRuntime() {
  const gates = directoryWith();
  const table = 'plugins."io.containerd.grpc.v1.cri".containerd.runtimes.runc';
  const binary = put(join(gates, "held-runc"), HELD_RUNC, 0o755);
  const config = `[${table}]\nruntime_type = "io.containerd.runc.v2"\n[${table}.options]\nBinaryName = "${binary}"`;
  return Object.assign(await Containerd.start({ config }), { gates });
}

const test = base.extend({
  // biome-ignore lint/correctness/noEmptyPattern: vitest reads a fixture's needs from this pattern
  runtime: async ({}, use) => {
    shared ??= startHeldRuntime();
    await use(await shared);
  },
});

/** Writes the pod, and kills the agent while the runtime is at this step of its start. */
async function killAt(step, node, manifest) {
  const gate = put(join(node.runtime.gates, step), "");
  const held = join(node.runtime.gates, "held");
  rmSync(held, { force: true });
  node.write("web", manifest);
  await until(() => existsSync(held));
  await node.stop("SIGKILL");
  rmSync(gate);
}

/** With the agent down, gives a failed start what a cut-off one may leave: a task of which CRI knows nothing. */
async function loseTask(node) {
  const { runtime } = node;
  const main = { command: ["/not-there"] };
  node.write("web", pod("web", { memory: { emptyDir: { medium: "Memory" } } }, { main }));
  await node.pod("web", ({ state }) => state === "CrashLoopBackOff");
  await node.stop("SIGKILL");
  const [{ id }] = await runtime.containers("web");
  const env = { ...process.env, CONTAINERD_SUPPRESS_DEPRECATION_WARNINGS: "1" };
  const ctr = (...args) => run("ctr", ["-a", runtime.socket, "-n", "k8s.io", ...args], { env });
  const mounts = (await ctr("snapshots", "mounts", "/", id)).stdout;
  put(join(/upperdir=([^,\s]+)/.exec(mounts)[1], "not-there"), "#!/bin/sh\nexec sleep 1000\n", 0o755);
  expect((await ctr("tasks", "start", "--detach", "--null-io", id)).stderr).toBe("");
  expect(await runtime.tasks()).toContain(id);
  return id;
}

const STEPS = ["sandbox-create", "sandbox-start", "container-create", "container-start"];

suite("a start that is cut off by the agent's death", ["containerd"], () => {
  for (const step of STEPS) {
    test(`at ${step}, it is no failure of a pod that never restarts`, async ({ live: node, runtime }) => {
      await killAt(step, node, pod("web", { memory: { emptyDir: { medium: "Memory" } } }, { restartPolicy: "Never" }));
      await node.start();
      const web = await node.pod("web", ({ phase }) => phase === "Running" || phase === "Failed");
      expect([web.phase, web.containers[0].restarts]).toEqual(["Running", 0]);
      await until(async () => (await runtime.tasks()).length === 2);
      node.remove("web");
      await node.clean();
      expect([await runtime.sandboxes(), await runtime.tasks()]).toEqual([[], []]);
    });
  }

  test("a sandbox that the last agent left gets its pod's limits", async ({ live: node, runtime }) => {
    const manifest = pod("web", {}, { resources: { limits: { memory: "64Mi" } } });
    // An image that is not there keeps the sandbox empty.
    manifest.spec.containers[0].imagePullPolicy = "Never";
    manifest.spec.containers[0].image = "volumelet.test/late:1";
    node.write("web", manifest);
    const { uid } = await node.pod("web", ({ state }) => state === "ErrImageNeverPull");
    await node.stop("SIGKILL");
    // This is how the cgroup is if the agent dies as the runtime finishes the sandbox.
    const cgroup = `${basename(tmpdir())}/kubepods/burstable/pod${uid}`;
    const version1 = `/sys/fs/cgroup/memory/${cgroup}/memory.limit_in_bytes`;
    const limit = existsSync(version1) ? version1 : `/sys/fs/cgroup/${cgroup}/memory.max`;
    writeFileSync(limit, limit === version1 ? "-1" : "max");
    await run("ctr", ["-a", runtime.socket, "-n", "k8s.io", "images", "tag", IMAGE, "volumelet.test/late:1"]);
    await node.start();
    await node.pod("web");
    expect(Number(read(limit))).toBe(64 << 20);
  });

  test("a task that CRI does not show is ended while its pod is wanted", async ({ live: node, runtime }) => {
    const id = await loseTask(node);
    await node.start();
    await until(async () => !(await runtime.tasks()).includes(id));
    // The container is still there, so it is not its removal that did it.
    expect((await runtime.containers("web")).map((it) => it.id)).toContain(id);
  });

  test("a task that CRI does not show does not keep its pod from going", async ({ live: node, runtime }) => {
    await loseTask(node);
    node.remove("web");
    await node.start();
    await node.clean();
    expect([await runtime.sandboxes(), await runtime.tasks()]).toEqual([[], []]);
  });

  test("a command that is not there is still the container's failure", async ({ live: node }) => {
    node.write("web", pod("web", {}, { main: { command: ["/not-there"] }, restartPolicy: "Never" }));
    const web = await node.pod("web", ({ phase }) => phase === "Failed");
    expect(web.containers[0]).toMatchObject({ state: "StartError", exitCode: 128, restarts: 0 });
  });
});
