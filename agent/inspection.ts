/** Looks at a node without an agent, and without changing it: what `plan` does, and `status` when no agent runs. */
import { accessSync, constants } from "node:fs";
import { NOTHING, type PodState } from "../cri/state.ts";
import { messageOf } from "../plugins/errors.ts";
import { Layout } from "../plugins/layout.ts";
import { silentLog } from "../plugins/log.ts";
import { fullName } from "../plugins/objects.ts";
import { type AgentOptions, assemble, type NodeParts } from "./agent.ts";
import type { Config } from "./config/settings.ts";
import { dryRun, type Plan } from "./plan/dry-run.ts";
import { Admission } from "./pods/admission.ts";
import type { RuntimeInfo } from "./pods/runtime.ts";
import { podStatus } from "./pods/status.ts";
import { canonical, foreignPods, kubeletIsLive } from "./root.ts";
import { snapshot } from "./sources/manifests/snapshot.ts";
import type { Update } from "./sources/source.ts";
import { deviceReports, type NodeStatus, nodeStatus, type PodView, podReport } from "./status.ts";
import { counted } from "./text.ts";

/** A plan must not hang on a runtime that does. */
const RUNTIME_TIMEOUT_MS = 3000;

export interface Inspection extends NodeParts {
  /** Unset if the runtime could not be asked. */
  runtime?: { info: RuntimeInfo; pods: Map<string, PodState> };
}

/** The manifests at `paths`, and at the configured URL. */
export function readManifests(config: Config, paths: string[]): Promise<Update> {
  const url = config.manifestUrl ? { url: config.manifestUrl, headers: config.manifestUrlHeaders } : undefined;
  return snapshot(paths, url, new Layout(canonical(config.rootDir)));
}

async function askRuntime({ config, found, store }: NodeParts): Promise<Inspection["runtime"]> {
  // Only with a socket to talk to is gRPC worth loading.
  accessSync(config.runtimeEndpoint.replace("unix://", ""), constants.W_OK);
  const [{ CriClient }, { Observer }, { describeRuntime }] = await Promise.all([
    import("../cri/client.ts"),
    import("../cri/observer.ts"),
    import("./pods/runtime.ts"),
  ]);
  const client = new CriClient({ endpoint: config.runtimeEndpoint, timeoutMs: RUNTIME_TIMEOUT_MS });
  try {
    const observer = new Observer(client, config.rootDir);
    const [info, listings] = await Promise.all([describeRuntime(client), observer.list()]);
    const ours = [...listings].filter(([uid, { own }]) => own || found.has(uid) || store.pod(uid));
    return {
      info,
      pods: new Map(
        await Promise.all(ours.map(async ([uid, it]) => [uid, await observer.observe(uid, NOTHING, it)] as const)),
      ),
    };
  } finally {
    client.close();
  }
}

/** Runs `use` on the node as it is, with these objects. */
export async function inspect<T>(
  config: Config,
  update: Update,
  use: (node: Inspection) => Promise<T>,
  { plugins, askFlexDrivers }: Pick<AgentOptions, "plugins"> & { askFlexDrivers?: boolean } = {},
): Promise<T> {
  const node: Inspection = await assemble(config, { log: silentLog, readOnly: true, plugins });
  const stop = new AbortController();
  try {
    if (askFlexDrivers) await node.flex.watch(stop.signal);
    node.store.apply("manifests", update);
    if (config.runtimeEndpoint !== "none") {
      node.runtime = await askRuntime(node).catch((error) => {
        const cause = messageOf(error).startsWith("ENOENT")
          ? "there is no such socket"
          : messageOf(error).replace(/^EACCES.*/, "only root may use it");
        const assumed = node.found.size > 0 ? "the pods that were started still run" : "no pod runs";
        node.notes.push({
          reason: "Assumed",
          message: `assumed that ${assumed}, since the runtime at ${config.runtimeEndpoint} cannot be asked: ${cause}`,
        });
        return undefined;
      });
    }
    return await use(node);
  } finally {
    stop.abort();
    await node.claims?.stop();
    node.host.close();
  }
}

export async function planFor(node: Inspection): Promise<Plan> {
  const { config, machine, runtime, host, found } = node;
  const admission =
    config.runtimeEndpoint === "none" ? undefined : new Admission(machine, () => node.abilities(runtime?.info));
  const plan = await dryRun({ ...node, admission, running: runtime?.pods });
  const foreign = node.mode === "standalone" && !config.takeOver ? foreignPods(found).length : 0;
  if (foreign > 0) {
    const owner = (await kubeletIsLive(host.layout)) ? "a running kubelet" : "a kubelet or of cluster mode";
    const message = `${host.layout.root} holds ${counted(foreign, "pod")} of ${owner}, so "run" refuses it without --take-over. To compare with the cluster, give --kubeconfig`;
    plan.notes.push({ reason: "ForeignPods", message });
  }
  return { ...plan, notes: [...plan.notes, ...node.notes] };
}

function viewOf(uid: string, { store, found, runtime, machine }: Inspection): PodView {
  const pod = store.pod(uid);
  const record = found.get(uid)?.record;
  const state = runtime?.pods.get(uid) ?? NOTHING;
  const identity = pod?.metadata ?? record ?? state.sandboxes[0];
  const known = {
    state,
    ending: record?.ending,
    startTime: record?.startTime ?? Date.now(),
    nodeAddresses: machine.addresses,
    now: Date.now(),
  };
  const unknown = {
    health: () => ({ started: true, ready: true }),
    waiting: () => undefined,
    message: () => undefined,
    recursiveReadOnly: false,
  };
  return {
    ...{
      uid,
      pod,
      refusal: undefined,
      failure: undefined,
      step: { op: "rest" },
      ending: record?.ending,
      startTime: record?.startTime,
    },
    name: identity ? fullName({ metadata: identity }) : uid,
    wanted: !!pod && !pod.metadata.deletionTimestamp,
    status: pod?.status ?? (pod && runtime && podStatus(pod, { ...known, ...unknown, runtimeName: runtime.info.name })),
  };
}

/** The status that the disk, the mount table and the runtime give. */
export async function statusFromDisk(node: Inspection): Promise<NodeStatus> {
  const { store, volumes, found, config, machine, mode } = node;
  const uids = new Set([...found.keys(), ...store.list("Pod").map((pod) => pod.metadata.uid)]);
  const views = [...uids].map((uid) => viewOf(uid, node));
  for (const { pod, ending } of views) if (pod && !ending) volumes.setPod(pod);
  await volumes.adopted();
  const header = {
    name: machine.name,
    mode,
    root: config.rootDir,
    runtime: config.runtimeEndpoint,
    agentRunning: false,
    synced: false,
  };
  const status = nodeStatus(
    {
      node: header,
      pods: views.map((view) => podReport(view, node)),
      volumes: deviceReports(node),
      claims: node.claims?.reports() ?? [],
      drivers: [],
    },
    store,
    [],
  );
  return { ...status, notes: [...status.notes, ...node.notes] };
}
