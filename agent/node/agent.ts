import { stopper } from "../../lib/async/signals.ts";
import type { Config } from "../config/settings.ts";
import { Admission } from "../pods/admission/admission.ts";
import { problemKeeper } from "../pods/lifecycle/last-problems.ts";
import type { PodManager } from "../pods/lifecycle/manager.ts";
import { runningContainers } from "../pods/lifecycle/running.ts";
import type { Source } from "../sources/source.ts";
import { VolumeMonitor } from "../volumes/health/monitor.ts";
import { createEngine } from "./assembly/engine.ts";
import { configuredManifests } from "./assembly/manifests.ts";
import { assemble, type NodeOptions } from "./assembly/parts.ts";
import { followDrivers } from "./drivers.ts";
import { joinCluster } from "./modes/cluster.ts";
import type { Role, RunningNode } from "./modes/role.ts";
import { standAlone } from "./modes/standalone.ts";
import { prepareRoot } from "./root/prepare.ts";
import { recordTakeover, takeRoot } from "./root/take-charge.ts";
import { startInOrder, stopInOrder } from "./start-and-stop.ts";
import { liveStatus } from "./status/live.ts";
import type { NodeStatus } from "./status/status.ts";

export interface AgentOptions extends NodeOptions {
  /** In place of the manifests that the configuration names. */
  sources?: Source[];
}

export interface Agent extends RunningNode {
  status(): NodeStatus;
  /** Leaves every pod and mount as it is. */
  stop(): Promise<void>;
}

function takeRole(node: RunningNode): Role {
  if (node.cluster) return joinCluster(node, node.cluster);
  if (node.claims) return standAlone(node, node.claims);
  throw new Error("the node has neither a cluster nor claims of its own");
}

/** Resolves once the state has been rebuilt and the sources have had a first read. */
export async function startAgent(config: Config, options: AgentOptions): Promise<Agent> {
  const unlock = await takeRoot(config);
  const parts = await assemble(config, { ...options, readOnly: false });
  const { host, store, machine, cluster, reporter, volumeView } = parts;
  const monitor: VolumeMonitor = new VolumeMonitor(host, parts.registry, parts.volumeCore, (uid) =>
    runningContainers(pods.worker(uid)),
  );
  const [{ PodManager }, engine, configured] = await Promise.all([
    import("../pods/lifecycle/manager.ts"),
    createEngine(parts),
    configuredManifests(parts),
    prepareRoot(host),
  ]);
  const manifests = { ...configured, sources: options.sources ?? configured.sources };
  const sources = cluster ? [...manifests.sources, cluster.source] : manifests.sources;
  for (const source of sources) store.expect(source.name);
  await recordTakeover(parts);

  const pods: PodManager = new PodManager({
    store,
    admission: engine && new Admission(machine, engine.abilities),
    onOperation: ({ name, uid }, op) => {
      const operation = { op, pod: name, podUid: uid };
      reporter.operation(op === "removePodDir" ? { ...operation, path: host.layout.pod(uid) } : operation);
    },
    context: { ...parts, monitor, engine, events: reporter.events, services: (pod) => role.services(pod) },
  });
  reporter.keepProblems = problemKeeper(host);
  pods.onChange((worker) => reporter.pod(worker, volumeView));

  const node: RunningNode = { ...parts, pods, monitor, engine };
  const role: Role = takeRole(node);
  followDrivers(node, role);

  const assembly = { node, role, manifests, sources, background: stopper() };
  await startInOrder(assembly);
  return {
    ...node,
    status: () => liveStatus(node, role),
    async stop() {
      await stopInOrder(assembly);
      unlock();
    },
  };
}
