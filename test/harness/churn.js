// Kills the real agent at seeded moments while pods come and go, and checks that nothing came of it.
import assert from "node:assert/strict";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import fc from "fast-check";
import { LoopDriver } from "../csi-driver/driver.js";
import { Containerd } from "./containerd.js";
import { loopDevicesOf } from "./isolation.js";
import { Node } from "./node.js";
import { configMap, csiPair, pod, uses } from "./objects.js";
import { TOP } from "./tools.js";
import { directoryWith, list, put, read, run, until } from "./util.js";

const MOST_PODS = 4;

/** containerd may lose a task whose start is cut off by a kill. No CRI call ends it, so this plays the operator. */
async function endLostTasks(node, runtime) {
  for (const { message } of (await node.status()).problems) {
    const id = /cannot delete running task (\w+)/.exec(message)?.[1];
    const ended = id && (await run("ctr", ["-a", runtime.socket, "-n", "k8s.io", "tasks", "rm", "--force", id]));
    if (ended?.status === 0) console.log(`ended a task that containerd had lost: ${id}`);
  }
}

export async function churn({ kills, seed, onKill = () => {} }) {
  const [runtime, driver, host] = [
    await Containerd.start(),
    new LoopDriver(),
    directoryWith({ "part/canary": "alive" }),
  ];
  const stopDriver = await driver.listen();
  const node = new Node({
    runtime,
    flags: [`--csi-endpoint=${driver.socket}`, `--volume-plugin-dir=${TOP}/fixtures/flex`],
  });
  const sources = {
    one: uses("one"),
    two: uses("two"),
    loop: { flexVolume: { driver: "example/loop", options: { image: join(node.directory, "flex.img"), size: "16M" } } },
    flex: { flexVolume: { driver: "example/directory", options: { path: host } } },
    host: { hostPath: { path: host } },
    memory: { emptyDir: { medium: "Memory" } },
    config: { configMap: { name: "config" } },
  };
  const podWith = (name, names) => {
    const volumeMounts = names.flatMap((it) => [
      { name: it, mountPath: `/${it}` },
      { name: it, mountPath: `/${it}-part`, subPath: "part" },
    ]);
    return pod(name, Object.fromEntries(names.map((it) => [it, sources[it]])), {
      main: { volumeMounts },
      terminationGracePeriodSeconds: 2,
    });
  };
  const lasting = ["one", "two", "loop"];
  node.write("objects", csiPair(driver, "one"), csiPair(driver, "two"), configMap("config", { part: "text" }));
  await node.start();
  const first = await node.run(podWith("first", lasting));
  for (const name of lasting) put(first.path(name, "part/canary"), "alive");
  await node.delete(first);
  const steady = await node.run(podWith("steady", ["memory", "host"]));
  put(steady.path("memory", "canary"), "alive");

  /** The container that each wanted pod has been seen running in. */
  const pods = new Map([["steady", undefined]]);
  const expectNoRestart = async () => {
    for (const [name, known] of pods) {
      const id = (await runtime.containers(name).catch(() => undefined))?.find(
        ({ state }) => state === "CONTAINER_RUNNING",
      )?.id;
      assert.equal(id, known ?? id, `the container of ${name} was restarted`);
      pods.set(name, id);
    }
  };
  const step = fc.record({
    volumes: fc.subarray(Object.keys(sources), { minLength: 1, maxLength: 4 }),
    victim: fc.nat(),
    afterMs: fc.nat(900),
  });
  for (const [index, { volumes, victim, afterMs }] of fc
    .sample(step, { seed, numRuns: kills, unbiased: true })
    .entries()) {
    const others = [...pods.keys()].slice(1);
    if (others.length >= MOST_PODS || (others.length > 0 && victim % 3 === 0)) {
      node.remove(others[victim % others.length]);
      pods.delete(others[victim % others.length]);
    }
    node.write(`pod-${index}`, podWith(`pod-${index}`, volumes));
    pods.set(`pod-${index}`, undefined);
    // This is the moment of the kill, and no wait for anything.
    await delay(afterMs);
    await node.restart("SIGKILL");
    await expectNoRestart();
    onKill(index + 1);
  }

  const explain = async (error) => {
    throw new Error(
      `seed ${seed}: ${JSON.stringify(await node.status().then(({ problems }) => problems))}\n${node.log.slice(-3000)}`,
      { cause: error },
    );
  };
  for (const name of pods.keys()) await node.pod(name).catch(explain);
  await expectNoRestart();
  const last = await node.run(podWith("last", lasting)).catch(explain);
  const canaries = [
    ...lasting.map((name) => read(last.path(name, "part/canary"))),
    read(steady.path("memory", "canary")),
  ];
  node.remove("last", ...pods.keys());
  await until(
    async () => {
      await endLostTasks(node, runtime);
      return node.leftovers.length === 0;
    },
    { everyMs: 100 },
  ).catch(explain);
  await until(async () => (await runtime.sandboxes()).length === 0).catch(explain);
  assert.deepEqual([...canaries, read(host, "part/canary")], Array(5).fill("alive"));
  const staged = list(node.root, "plugins/kubernetes.io/csi", driver.name);
  assert.deepEqual(
    [
      driver.violations,
      staged,
      loopDevicesOf(node.directory),
      loopDevicesOf(driver.directory),
      list(node.root, "volumelet/lost+found"),
    ],
    [[], [], [], [], []],
  );
  await node.stop();
  stopDriver();
  return { calls: driver.log.length };
}
