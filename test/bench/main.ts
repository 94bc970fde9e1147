// npm run bench -- [--only one,update,attach,ownership,subPaths,crowd,idle,alone] [--agents volumelet] [--rounds N]
//   [--chart FILE] [--profile DIRECTORY]

import { writeFileSync } from "node:fs";
import { cpus, release, totalmem } from "node:os";
import { parseArgs } from "node:util";
import { LoopDriver } from "../csi-driver/driver.ts";
import { startAttacher } from "../harness/cluster/attacher.ts";
import { Cluster, isReady } from "../harness/cluster/cluster.ts";
import { startKubelet } from "../harness/cluster/kubelet.ts";
import { Node } from "../harness/node.ts";
import { Containerd } from "../harness/runtime/containerd.ts";
import { Daemon, MAIN, sh } from "../harness/util.ts";
import { alone } from "./alone.ts";
import { FLOORS } from "./floors.ts";
import { range, watchPods, when } from "./measure.ts";
import { Profile } from "./profile.ts";
import { chart, comparison, growth, shares } from "./report.ts";
import { WORK } from "./work.ts";

const text = (fallback) => ({ type: "string", default: fallback });
const { values } = parseArgs({
  options: {
    only: text([...Object.keys(WORK), "idle", "alone"].join()),
    agents: text("kubelet,volumelet"),
    rounds: text("1"),
    chart: text(),
    profile: text(),
  },
});
const chosen = values.only.split(",");
const unknown = chosen.find((name) => !WORK[name] && name !== "idle" && name !== "alone");
if (chosen.includes("idle") && !chosen.includes("crowd")) throw new Error('"idle" needs the pods of "crowd"');
if (unknown) throw new Error(`there is no work called "${unknown}"`);
const agents = values.agents.split(",");
const rounds = Number(values.rounds);
if (agents.some((name) => !["kubelet", "volumelet"].includes(name)))
  throw new Error("--agents takes kubelet, volumelet or both");
// The control plane has credentials for twelve nodes.
if (!Number.isInteger(rounds) || rounds < 1 || rounds > 6) throw new Error("--rounds takes a number from 1 to 6");

const samples = {};
const noteFor =
  (agent) =>
  (row, value, who = agent) => {
    samples[row] = { ...samples[row], [who]: [...(samples[row]?.[who] ?? []), value] };
    console.error(`${who} ${row} ${value.toFixed(1)}`);
  };

/** Gives the work to an agent that has just been started, as a new node of the cluster. */
async function measure(agent, name, { cluster, runtime, pods, driver, profile }) {
  const note = noteFor(agent);
  const node = new Node({ runtime });
  node.name = name;
  const span = (row, start, end) => {
    note(row, end - start);
    profile?.add(row, agent, node.daemon.child.pid, start, end);
  };
  const flags = cluster.flagsFor(name, node);
  const start = performance.now();
  node.daemon = agent === "kubelet" ? startKubelet(flags) : new Daemon(process.execPath, [MAIN, ...flags]);
  span("ready", start, await when(async () => isReady(await cluster.node(name)), 20));
  await cluster.nodeReady(name);
  const socket = `${node.directory}/csi.sock`;
  await driver.listen(socket, { nodeId: name });
  await driver.register(node.root, { socket });
  for (const work of chosen) {
    const stopAttacher = work === "attach" && startAttacher(cluster, driver);
    await WORK[work]?.({ cluster, node, pods, driver, note, span, chosen }).catch(async (error) => {
      const waiting = await cluster.kubectl(["get", "pods", "--field-selector=status.phase!=Running"]);
      console.error(node.daemon.log.slice(-3000), waiting);
      throw error;
    });
    if (stopAttacher) await stopAttacher();
  }
  await node.stop();
  await runtime.removeAll();
  await cluster.request("DELETE", `/api/v1/nodes/${name}`);
}

async function sideBySide() {
  const [cluster, runtime] = await Promise.all([Cluster.start(), Containerd.start()]);
  const profile = values.profile && (await Profile.start(values.profile));
  const bench = { cluster, runtime, pods: await watchPods(cluster), driver: new LoopDriver(), profile };
  let nodes = 0;
  for (const _ of range(rounds)) {
    for (const agent of agents) await measure(agent, `node-${++nodes}`, bench);
    for (const work of agents.length > 1 ? chosen : []) {
      await FLOORS[work]?.(runtime, noteFor("floor"));
      await runtime.removeAll();
    }
  }
  for (const daemon of [cluster.controllers, cluster.scheduler, cluster.apiServer, cluster.etcd])
    await daemon.stop("SIGKILL");
  console.log(`${comparison(samples)}\n`);
  if (profile) console.log(`${shares(await profile.finish())}\n`);
  if (values.chart) writeFileSync(values.chart, chart(samples));
}

const machine = [
  `${cpus().length} × ${cpus()[0].model}`,
  `${Math.round(totalmem() / 2 ** 30)} GiB`,
  `Linux ${release()}`,
  sh("kubelet --version"),
  `containerd ${sh("containerd --version").split(" ")[2]}`,
  `Node ${process.version}`,
];
console.log(`${machine.join(", ")}\n`);
if (chosen.some((name) => WORK[name])) await sideBySide();
if (chosen.includes("alone")) console.log(growth(await alone()));
process.exit(0);
