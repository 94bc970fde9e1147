// Kills the real agent at seeded moments while pods come and go, and checks that nothing came of it.
import assert from "node:assert/strict";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import fc from "fast-check";
import { LoopDriver } from "../csi-driver/driver.ts";
import { loopDevicesOf } from "../harness/isolation/isolation.ts";
import { Node } from "../harness/node.ts";
import { configMap, csiPair, pod, uses } from "../harness/objects.ts";
import { Containerd } from "../harness/runtime/containerd.ts";
import { TOP } from "../harness/tools.ts";
import { directoryWith, list, put, read, until } from "../harness/util.ts";
import { evidence } from "./evidence.ts";

const MOST_PODS = 4;
/** The volumes whose data outlives a pod. */
const LASTING = ["one", "two", "loop"];

/** One volume of each kind, by name. */
function volumeSources(node, host) {
  return {
    one: uses("one"),
    two: uses("two"),
    loop: { flexVolume: { driver: "example/loop", options: { image: join(node.directory, "flex.img"), size: "16M" } } },
    flex: { flexVolume: { driver: "example/directory", options: { path: host } } },
    host: { hostPath: { path: host } },
    memory: { emptyDir: { medium: "Memory" } },
    config: { configMap: { name: "config" } },
  };
}

/** A pod that has the named volumes, each whole and with a subPath. */
function podWith(sources, name, names) {
  const volumeMounts = names.flatMap((it) => [
    { name: it, mountPath: `/${it}` },
    { name: it, mountPath: `/${it}-part`, subPath: "part" },
  ]);
  return pod(name, Object.fromEntries(names.map((it) => [it, sources[it]])), {
    main: { volumeMounts },
    terminationGracePeriodSeconds: 2,
  });
}

/** Starts the agent, and puts a canary file in each lasting volume and in the tmpfs of a pod that stays. */
async function setUp(seed) {
  const runtime = await Containerd.start();
  const driver = new LoopDriver();
  const host = directoryWith({ "part/canary": "alive" });
  const stopDriver = await driver.listen();
  const node = new Node({
    runtime,
    flags: [`--csi-endpoint=${driver.socket}`, `--volume-plugin-dir=${TOP}/fixtures/flex`],
  });
  const sources = volumeSources(node, host);
  node.write("objects", csiPair(driver, "one"), csiPair(driver, "two"), configMap("config", { part: "text" }));
  await node.start();
  const first = await node.run(podWith(sources, "first", LASTING));
  for (const name of LASTING) put(first.path(name, "part/canary"), "alive");
  await node.delete(first);
  const steady = await node.run(podWith(sources, "steady", ["memory", "host"]));
  put(steady.path("memory", "canary"), "alive");

  const explain = async (error, name) => {
    throw new Error(`seed ${seed}: ${error.message}\n${await evidence(node, runtime, name)}`, { cause: error });
  };
  /** The container that each wanted pod has been seen running in. */
  const pods = new Map([["steady", undefined]]);
  return { runtime, driver, stopDriver, host, node, sources, steady, pods, explain };
}

async function expectNoRestart({ runtime, pods, explain }) {
  for (const [name, known] of pods) {
    const id = (await runtime.containers(name)).find(({ state }) => state === "CONTAINER_RUNNING")?.id;
    if (id !== (known ?? id)) await explain(new Error(`the container of ${name} was ${known}, and is ${id}`), name);
    pods.set(name, id);
  }
}

async function killDuringChanges(run, { kills, seed, onKill }) {
  const { node, sources, pods, explain } = run;
  const step = fc.record({
    volumes: fc.subarray(Object.keys(sources), { minLength: 1, maxLength: 4 }),
    victim: fc.nat(),
    afterMs: fc.nat(900),
  });
  const steps = fc.sample(step, { seed, numRuns: kills, unbiased: true });
  for (const [index, { volumes, victim, afterMs }] of steps.entries()) {
    const others = [...pods.keys()].slice(1);
    if (others.length >= MOST_PODS || (others.length > 0 && victim % 3 === 0)) {
      node.remove(others[victim % others.length]);
      pods.delete(others[victim % others.length]);
    }
    node.write(`pod-${index}`, podWith(sources, `pod-${index}`, volumes));
    pods.set(`pod-${index}`, undefined);
    // This is the moment of the kill, and no wait for anything.
    await delay(afterMs);
    await node.restart("SIGKILL").catch(explain);
    await expectNoRestart(run);
    onKill(index + 1);
  }
}

async function expectNothingLostOrLeft(run) {
  const { runtime, driver, host, node, sources, steady, pods, explain } = run;
  for (const name of pods.keys()) await node.pod(name).catch((error) => explain(error, name));
  await expectNoRestart(run);
  const last = await node.run(podWith(sources, "last", LASTING)).catch(explain);
  const canaries = [
    ...LASTING.map((name) => read(last.path(name, "part/canary"))),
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
}

export async function churn({ kills, seed, onKill = () => {} }) {
  const run = await setUp(seed);
  await killDuringChanges(run, { kills, seed, onKill });
  await expectNothingLostOrLeft(run);
  await run.node.stop();
  run.stopDriver();
  return { calls: run.driver.log.length };
}
