// What has no peer in the kubelet: the start of `plan`, growth to 1,100 pods, and dead mounts.
import { basename } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { LoopDriver } from "../csi-driver/driver.ts";
import { Node } from "../harness/node.ts";
import { csiPair, pod, uses } from "../harness/objects.ts";
import { deadMount } from "../harness/storage/fuse.ts";
import { TOP } from "../harness/tools.ts";
import { list, mountsUnder, run, volumelet } from "../harness/util.ts";
import { allHaveVolumes, hasVolumes, median, range, timed, usageOf, when } from "./measure.ts";
import { usualObjects, usualPod } from "./work.ts";

async function medianOf(work) {
  const samples = [];
  for (let index = 0; index < 9; index++) samples.push(await work(index));
  return median(samples);
}

const podNamed = (name) => usualPod(name, { metadata: { uid: name } });

const oneMore = (node, label) =>
  medianOf(async (index) => {
    const name = `${label}-${index}`;
    await delay(300);
    const start = performance.now();
    node.write(name, usualObjects(name), podNamed(name));
    return (await when(() => hasVolumes(node.root, podNamed(name)))) - start;
  });

async function clear(node) {
  node.remove(...list(node.manifests).map((file) => basename(file, ".yaml")));
  await when(() => node.leftovers.length === 0, 200);
}

async function warmUp(node) {
  const pods = range(110).map((index) => podNamed(`warm-${index}`));
  for (const it of pods) node.write(it.metadata.name, usualObjects(it.metadata.name), it);
  await allHaveVolumes(node.root, pods, pods.length);
  await clear(node);
}

async function fill(count) {
  const node = await new Node({ flags: ["--max-pods=2000"] }).start();
  await oneMore(node, "first");
  const before = usageOf(node.daemon.child.pid).memory;
  const pods = range(count).map((index) => podNamed(`pod-${index}`));
  const start = performance.now();
  for (const it of pods) node.write(it.metadata.name, usualObjects(it.metadata.name), it);
  const time = (await allHaveVolumes(node.root, pods, count)) - start;
  await delay(2000);
  const memory = usageOf(node.daemon.child.pid).memory - before;
  const full = await oneMore(node, "full");
  // The empty node comes last, so that the agent is as warm for it as for the full one.
  await clear(node);
  const empty = await oneMore(node, "empty");
  await node.stop();
  return { time, memory, empty, full };
}

async function amongDeadMounts() {
  const driver = new LoopDriver({ can: [] });
  await driver.listen();
  const node = await new Node({ flags: [`--csi-endpoint=${driver.socket}`] }).start();
  await warmUp(node);
  const none = await oneMore(node, "first");
  const daemons = [];
  driver.faults.NodePublishVolume = ({ targetPath }) => {
    daemons.push(deadMount(targetPath));
  };
  const names = range(50).map((index) => `dead-${index}`);
  node.write(
    "dead",
    names.flatMap((name) => [...csiPair(driver, name), pod(name, { data: uses(name) })]),
  );
  await when(() => mountsUnder(node.root).filter(({ type }) => type === "fuse").length === 50, 50);
  await node.problem("MountNotResponding");
  const fifty = await oneMore(node, "last");
  await node.stop();
  for (const end of daemons) end();
  return [none, fifty];
}

/** Rows of: what, unit, the figure to compare with, the figure, and the highest ratio that meets the target. */
export async function alone() {
  const bare = await medianOf(() => timed(() => run(process.execPath, ["-e", "0"])));
  const plan = await medianOf(() => timed(() => volumelet(["plan", `--pod-manifest-path=${TOP}/fixtures/quickstart`])));
  const small = await fill(110);
  const large = await fill(1100);
  return [
    ["`node -e 0`, then `plan` on the quickstart", "ms", bare, plan, 4],
    ["110, then 1,100 pods: all volumes ready", "ms", small.time, large.time, 12],
    ["110, then 1,100 pods: added memory", "MB", small.memory, large.memory, 12],
    ["one more pod on an empty node, then on a full one", "ms", large.empty, large.full, 1.5],
    ["one more pod with no dead mount, then with 50", "ms", ...(await amongDeadMounts()), 1.5],
  ];
}
