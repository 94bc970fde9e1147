/** Looks at a node without an agent, and without changing it: what `plan` does, and `status` when no agent runs. */
import { accessSync, constants } from "node:fs";
import { NOTHING, type PodState } from "../cri/state.ts";
import { messageOf } from "../plugins/errors.ts";
import { MountTable } from "../plugins/host/mount-table.ts";
import { Layout } from "../plugins/layout.ts";
import { silentLog } from "../plugins/log.ts";
import { fullName } from "../plugins/objects.ts";
import { type AgentOptions, assemble, type NodeParts } from "./agent.ts";
import type { Config } from "./config/settings.ts";
import { deadMounts } from "./plan/dead-mounts.ts";
import { dryRun, type Plan } from "./plan/dry-run.ts";
import { leakedMounts } from "./plan/leaks.ts";
import { Admission } from "./pods/admission.ts";
import { lastProblems } from "./pods/last-problems.ts";
import type { RuntimeInfo } from "./pods/runtime.ts";
import { podStatus } from "./pods/status.ts";
import type { Problem } from "./problem.ts";
import { canonical, foreignPods, kubeletIsLive } from "./root.ts";
import { snapshot } from "./sources/manifests/snapshot.ts";
import type { Update } from "./sources/source.ts";
import { deviceReports, type NodeStatus, nodeStatus, type PodReport, type PodView, podReport } from "./status.ts";
import { counted } from "./text.ts";

/** A plan must not hang on a runtime or a mount that does. */
const PATIENCE_MS = 3000;

export interface Inspection extends NodeParts {
  /** Unset if the runtime could not be asked. */
  runtime?: {
    info: RuntimeInfo;
    pods: Map<string, PodState>;
    statics: Map<string, { name: string; namespace: string }>;
  };
}

/** The manifests at `paths`, and at the configured URL. */
export function readManifests(config: Config, paths: string[]): Promise<Update> {
  const url = config.manifestUrl ? { url: config.manifestUrl, headers: config.manifestUrlHeaders } : undefined;
  return snapshot(paths, url, new Layout(canonical(config.rootDir)));
}

async function askRuntime({ config, found, store }: NodeParts): Promise<Inspection["runtime"]> {
  // Only with a socket to talk to is gRPC worth loading.
  accessSync(config.runtimeEndpoint.replace("unix://", ""), constants.W_OK);
  const [{ CriClient }, { kubeletStaticPods, Observer }, { describeRuntime }] = await Promise.all([
    import("../cri/client.ts"),
    import("../cri/observer.ts"),
    import("./pods/runtime.ts"),
  ]);
  const client = new CriClient({ endpoint: config.runtimeEndpoint, timeoutMs: PATIENCE_MS });
  try {
    const observer = new Observer(client, config.rootDir);
    const [info, listings] = await Promise.all([describeRuntime(client), observer.list()]);
    const ours = [...listings].filter(([uid, { own }]) => own || found.has(uid) || store.pod(uid));
    return {
      info,
      statics: kubeletStaticPods(listings),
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
  // A look must not wait long for a mount that is dead.
  const impatient = { ...config, operationTimeoutMs: Math.min(config.operationTimeoutMs, PATIENCE_MS) };
  const node: Inspection = await assemble(impatient, { log: silentLog, readOnly: true, plugins });
  const stop = new AbortController();
  try {
    if (askFlexDrivers) await node.flex.watch(stop.signal);
    const { cluster, store, found } = node;
    if (cluster) store.apply(cluster.source.name, await cluster.look(node.volumes));
    else store.apply("manifests", update);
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
    for (const [uid, sandbox] of node.runtime?.statics ?? [])
      if (found.has(uid)) cluster?.staticPods.offer(uid, sandbox);
    if (cluster) store.apply("manifests", cluster.staticPods.translate(update));
    return await use(node);
  } finally {
    stop.abort();
    node.cluster?.stop();
    await node.claims?.stop();
    node.host.close();
  }
}

/** What a live kubelet has left undone: mounts that it has lost track of, and volumes that its pods still wait for. */
function auditKubelet({ host, volumes, store, cluster }: Inspection): Problem[] {
  volumes.markVolumesAsReportedInUse(cluster?.reportedInUse ?? []);
  const waiting = store.list("Pod").flatMap((pod) => {
    const stuck = volumes
      .report(pod.metadata.uid)
      .filter(({ state, problem, plugin }) => state !== "mounted" && !problem && plugin !== "kubernetes.io/host-path");
    return (volumes.desired.pod(pod.metadata.uid) ? stuck : []).map(({ name, waitingFor }) => {
      const message = `the kubelet has not mounted it${waitingFor ? `; it is waiting for ${waitingFor}` : ""}`;
      return { reason: "VolumeNotMounted", message, pod: fullName(pod), volume: name };
    });
  });
  return [...waiting, ...leakedMounts(MountTable.read(), host.layout, volumes, store)];
}

export async function planFor(node: Inspection): Promise<Plan> {
  const { config, machine, runtime, host, found } = node;
  const admission =
    config.runtimeEndpoint === "none" ? undefined : new Admission(machine, () => node.abilities(runtime?.info));
  const beside = node.cluster && (await kubeletIsLive(host.layout));
  const plan = await dryRun({
    ...node,
    admission,
    running: runtime?.pods,
    audit: beside ? () => auditKubelet(node) : undefined,
  });
  const foreign = node.mode === "standalone" && !config.takeOver ? foreignPods(found).length : 0;
  if (foreign > 0) {
    const owner = (await kubeletIsLive(host.layout)) ? "a running kubelet" : "a kubelet or of cluster mode";
    const message = `${host.layout.root} holds ${counted(foreign, "pod")} of ${owner}, so "run" refuses it without --take-over. To compare with the cluster, give --kubeconfig`;
    plan.notes.push({ reason: "ForeignPods", message });
  }
  return { ...plan, notes: [...plan.notes, ...node.notes] };
}

function viewOf(uid: string, { store, found, runtime, machine, cluster }: Inspection): PodView {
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
    // Without its source, a pod that a kubelet or a cluster put here cannot be called an orphan.
    wanted: pod ? !pod.metadata.deletionTimestamp : !cluster && found.get(uid)?.mode !== "standalone",
    status: pod?.status ?? (pod && runtime && podStatus(pod, { ...known, ...unknown, runtimeName: runtime.info.name })),
  };
}

/** Adds the causes that only the agent knew, or that a look at the machine finds. */
function withCauses(report: PodReport, dead: Problem[], known: Problem[]): PodReport {
  const causeOf = (name: string): Problem | undefined =>
    [...dead, ...known].find(({ pod, volume }) => pod === report.pod && volume === name);
  const added = report.volumes.flatMap(({ name, problem, state }) => {
    const cause = problem ? undefined : causeOf(name);
    const outdated = state === "mounted" && report.state !== "Orphaned" && !dead.some((it) => it === cause);
    return cause && !outdated ? cause : [];
  });
  const volumes = report.volumes.map((volume) => {
    const { reason = "", message } = added.find((it) => it.volume === volume.name) ?? {};
    return message ? { ...volume, problem: { reason, message } } : volume;
  });
  return { ...report, volumes, problems: [...report.problems, ...added] };
}

/** The status that the disk, the mount table and the runtime give. */
export async function statusFromDisk(node: Inspection): Promise<NodeStatus> {
  const { store, volumes, found, config, machine, mode, host, cluster } = node;
  // A root directory that may not be read would pass for an empty one.
  accessSync(config.rootDir, constants.R_OK);
  const uids = new Set([...found.keys(), ...store.list("Pod").map((pod) => pod.metadata.uid)]);
  const views = [...uids].map((uid) => viewOf(uid, node));
  for (const { pod, ending } of views) if (pod && !ending) volumes.setPod(pod);
  await volumes.resolved();
  volumes.markVolumesAsReportedInUse(cluster?.reportedInUse ?? []);
  const reports = views.map((view) => podReport(view, node));
  const seen = { volumes: deviceReports(node), claims: node.claims?.reports() ?? [], drivers: [] };
  const [{ problems: foreseen }, dead] = await Promise.all([planFor(node), deadMounts(host, reports, PATIENCE_MS)]);
  const pods = reports.map((report) =>
    withCauses(report, dead, [...lastProblems(host.layout, report.uid), ...foreseen]),
  );
  const header = {
    name: machine.name,
    mode,
    root: config.rootDir,
    runtime: config.runtimeEndpoint,
    agentRunning: false,
    synced: false,
  };
  const status = nodeStatus(
    { node: header, pods, ...seen },
    store,
    foreseen.filter(({ reason }) => reason === "LeakedMount"),
  );
  return { ...status, notes: [...status.notes, ...node.notes] };
}
