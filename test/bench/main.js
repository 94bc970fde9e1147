// npm run bench -- [--only one,update,attach,ownership,subPaths,crowd,alone] [--agents volumelet] [--chart FILE] [--profile DIRECTORY]
import { writeFileSync } from "node:fs";
import { cpus, release, totalmem } from "node:os";
import { parseArgs } from "node:util";
import { LoopDriver } from "../csi-driver/driver.js";
import { Cluster, isReady, startKubelet } from "../harness/cluster.js";
import { Containerd } from "../harness/containerd.js";
import { Node } from "../harness/node.js";
import { Daemon, MAIN, sh } from "../harness/util.js";
import { alone } from "./alone.js";
import { watchPods, when } from "./measure.js";
import { chart, comparison, growth } from "./report.js";
import { WORK } from "./work.js";

const text = (fallback) => ({ type: "string", default: fallback });
const { values } = parseArgs({
  options: {
    only: text([...Object.keys(WORK), "alone"].join()),
    agents: text("kubelet,volumelet"),
    chart: text(),
    profile: text(),
  },
});
const chosen = values.only.split(",");
const unknown = chosen.find((name) => !WORK[name] && name !== "alone");
if (unknown) throw new Error(`there is no work called "${unknown}"`);

async function sideBySide() {
  const [cluster, runtime] = await Promise.all([Cluster.start(), Containerd.start()]);
  const [pods, driver, samples] = [await watchPods(cluster), new LoopDriver(), {}];
  for (const [index, agent] of values.agents.split(",").entries()) {
    const note = (row, value, who = agent) => {
      samples[row] = { ...samples[row], [who]: [...(samples[row]?.[who] ?? []), value] };
      console.error(`${who} ${row} ${value.toFixed(1)}`);
    };
    const node = Object.assign(new Node({ runtime }), { name: `node-${index + 1}` });
    const flags = cluster.flagsFor(node.name, node);
    const profile = values.profile ? ["--cpu-prof", `--cpu-prof-dir=${values.profile}`] : [];
    const start = performance.now();
    node.daemon =
      agent === "kubelet" ? startKubelet(flags) : new Daemon(process.execPath, [...profile, MAIN, ...flags]);
    note("ready", (await when(async () => isReady(await cluster.node(node.name)), 20)) - start);
    await cluster.nodeReady(node.name);
    const socket = `${node.directory}/csi.sock`;
    await driver.listen(socket, { nodeId: node.name });
    await driver.register(node.root, { socket });
    for (const name of chosen) {
      const stopAttacher = name === "attach" && cluster.attachFor(driver);
      await WORK[name]?.({ cluster, node, pods, driver, note }).catch(async (error) => {
        console.error(
          node.daemon.log.slice(-3000),
          await cluster.kubectl(["get", "pods", "--field-selector=status.phase!=Running"]),
        );
        throw error;
      });
      if (stopAttacher) await stopAttacher();
    }
    await node.stop();
    await runtime.removeAll();
  }
  for (const daemon of [cluster.controllers, cluster.scheduler, cluster.apiServer, cluster.etcd])
    await daemon.stop("SIGKILL");
  console.log(`${comparison(samples)}\n`);
  if (values.chart) writeFileSync(values.chart, chart(samples));
}

const versions = [sh("kubelet --version"), sh("containerd --version").split(" ")[2], process.version];
console.log(
  `${cpus().length} × ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Linux ${release()}, ${versions[0]}, containerd ${versions[1]}, Node ${versions[2]}\n`,
);
if (chosen.some((name) => WORK[name])) await sideBySide();
if (chosen.includes("alone")) console.log(growth(await alone()));
process.exit(0);
