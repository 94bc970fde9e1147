// Kills the real agent at seeded moments while pods come and go, and checks that nothing came of it.
import assert from "node:assert/strict";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import fc from "fast-check";
import { LoopDriver } from "../csi-driver/driver.ts";
import { Containerd } from "./containerd.ts";
import { loopDevicesOf } from "./isolation.ts";
import { Node } from "./node.ts";
import { configMap, csiPair, pod, uses } from "./objects.ts";
import { TOP } from "./tools.ts";
import { directoryWith, list, put, read, until } from "./util.ts";

const MOST_PODS = 4;

/** What the agent, containerd and the machine say after a failure. With `name`, the agent's log is that pod's. */
async function evidence(node, runtime, name) {
  const lastLines = (log, pattern) =>
    log
      .split("\n")
      .filter((line) => pattern.test(line))
      .slice(-25)
      .join("\n");
  const { pods = [], problems } = await node.status().catch(() => ({}));
  const containers = await runtime.containers(name).catch(() => []);
  const sections = {
    problems: JSON.stringify(problems),
    pods: pods.map(({ pod, state, waitingFor = "" }) => `${pod} ${state} ${waitingFor}`).join("\n"),
    sandboxes: (await runtime.sandboxes(name))
      .map(({ id, metadata, state }) => `${id} ${metadata.name} ${state}`)
      .join("\n"),
    containers: containers
      .map(({ id, state, exitCode, message }) => `${id} ${state} ${exitCode} ${message}`)
      .join("\n"),
    tasks: (await runtime.tasks()).join("\n"),
    "the agent's log": lastLines(node.log, name ? new RegExp(`/${name}\\b`) : /./),
    "containerd's errors": lastLines(runtime.daemon.log, /level=(error|warn)/),
  };
  return Object.entries(sections)
    .map(([title, text]) => `--- ${title}\n${text}`)
    .join("\n");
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

  const explain = async (error, name) => {
    throw new Error(`seed ${seed}: ${error.message}\n${await evidence(node, runtime, name)}`, { cause: error });
  };
  /** The container that each wanted pod has been seen running in. */
  const pods = new Map([["steady", undefined]]);
  const expectNoRestart = async () => {
    for (const [name, known] of pods) {
      const id = (await runtime.containers(name)).find(({ state }) => state === "CONTAINER_RUNNING")?.id;
      if (id !== (known ?? id)) await explain(new Error(`the container of ${name} was ${known}, and is ${id}`), name);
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
    await node.restart("SIGKILL").catch(explain);
    await expectNoRestart();
    onKill(index + 1);
  }

  for (const name of pods.keys()) await node.pod(name).catch((error) => explain(error, name));
  await expectNoRestart();
  const last = await node.run(podWith("last", lasting)).catch(explain);
  const canaries = [
    ...lasting.map((name) => read(last.path(name, "part/canary"))),
    read(steady.path("memory", "canary")),
  ];
  node.remove("last", ...pods.keys());
  await node.clean().catch(explain);
  await until(async () => (await runtime.sandboxes()).length === 0).catch(explain);
  assert.deepEqual([...canaries, read(host, "part/canary")], Array(5).fill("alive"));
  const staged = list(node.root, "plugins/kubernetes.io/csi", driver.name);
  const left = {
    violations: driver.violations,
    staged,
    flexLoops: loopDevicesOf(node.directory),
    csiLoops: loopDevicesOf(driver.directory),
    lostAndFound: list(node.root, "volumelet/lost+found"),
    tasks: await runtime.tasks(),
  };
  if (Object.values(left).some((it) => it.length > 0)) await explain(new Error(`left: ${JSON.stringify(left)}`));
  await node.stop();
  stopDriver();
  return { calls: driver.log.length };
}
