/** Looks at a node without an agent, and without changing it: what `plan` does, and `status` when no agent runs. */
import { accessSync, constants } from "node:fs";
import { NOTHING, type PodState } from "../../cri/state.ts";
import { after } from "../../lib/async/clock.ts";
import { messageOf, reasonOf, VolumeError } from "../../lib/errors.ts";
import { fullName } from "../../lib/kubernetes/objects.ts";
import { silentLog } from "../../lib/log.ts";
import type { Problem } from "../../lib/problem.ts";
import { counted } from "../../lib/text/terminal.ts";
import { Layout } from "../../plugins/host/layout.ts";
import { MountTable } from "../../plugins/host/mounts/mount-table.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { Config } from "../config/settings.ts";
import { deadMounts } from "../plan/dead-mounts.ts";
import { dryRun, type Plan } from "../plan/dry-run.ts";
import { leakedMounts } from "../plan/leaks.ts";
import { Admission } from "../pods/admission/admission.ts";
import { lastProblems } from "../pods/lifecycle/last-problems.ts";
import type { RuntimeInfo } from "../pods/runtime/runtime.ts";
import { type PodReport, type PodView, podReport } from "../pods/status/report.ts";
import { podStatus } from "../pods/status/status.ts";
import { statusWithoutSpec } from "../pods/status/status-without-spec.ts";
import { snapshot } from "../sources/manifests/snapshot.ts";
import type { Update } from "../sources/source.ts";
import { type AgentOptions, assemble, type NodeParts } from "./agent.ts";
import { foreignPods, kubeletIsLive } from "./root.ts";
import { type NodeStatus, nodeStatus } from "./status/status.ts";

/** A plan must not hang on a runtime or a mount that does. */
const PATIENCE_MS = 3000;
/** How long `status` waits for the objects that the pods use, once the API server has listed the pods. */
const OBJECTS_MS = 5000;

export interface Inspection extends NodeParts {
  /** The API server could not be asked, so its pods are known only by their traces. */
  clusterUnread?: boolean;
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
  return snapshot(paths, url, new Layout(config.rootDir));
}

async function askRuntime({ config, found, store }: NodeParts): Promise<Inspection["runtime"]> {
  // Only with a socket to talk to is gRPC worth loading.
  accessSync(config.runtimeEndpoint.replace("unix://", ""), constants.W_OK);
  const [{ CriClient }, { kubeletStaticPods, Observer }, { describeRuntime }] = await Promise.all([
    import("../../cri/client.ts"),
    import("../../cri/observer.ts"),
    import("../pods/runtime/runtime.ts"),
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

/** Reads the cluster if that can be done promptly. An outage is when `status` is needed most. */
async function lookOrGoOn(node: Inspection, cluster: Cluster): Promise<void> {
  const { store, handshake, found, notes } = node;
  const silence = new VolumeError(
    "ApiServerUnreachable",
    `the API server of ${node.config.kubeconfig} gave no answer within ${PATIENCE_MS / 1000} s`,
  );
  let cancel: (() => void) | undefined;
  const limit = new Promise<never>((_, reject) => {
    cancel = after(PATIENCE_MS, () => reject(silence));
  });
  try {
    store.apply(cluster.source.name, await Promise.race([cluster.look(handshake), limit]));
    const late = new VolumeError(
      "ApiServerUnreachable",
      `the API server did not give it within ${OBJECTS_MS / 1000} s`,
    );
    setTimeout(() => cluster.objects.giveUp(late), OBJECTS_MS).unref();
  } catch (error) {
    // Beside a kubelet, an unknown name is a mistake on the command line. After an agent, the Node has been deleted.
    if (reasonOf(error, "") === "NoSuchNode" && ![...found.values()].some(({ mode }) => mode)) throw error;
    node.clusterUnread = true;
    store.expect(cluster.source.name);
    cluster.stop();
    cluster.objects.giveUp(new VolumeError("ApiServerUnreachable", messageOf(error)));
    notes.push({
      reason: "ClusterUnread",
      message: `the cluster's pods are shown as the disk and the runtime have them, without their specs, their readiness or the volumes that were never set up: ${messageOf(error)}`,
    });
  } finally {
    cancel?.();
  }
}

export interface InspectOptions extends Pick<AgentOptions, "plugins"> {
  askFlexDrivers?: boolean;
  /** A plan means nothing without the cluster's pods. A status still does. */
  withoutCluster?: "fail" | "go on";
}

/** Runs `use` on the node as it is, with these objects. */
export async function inspect<T>(
  config: Config,
  update: Update,
  use: (node: Inspection) => Promise<T>,
  { plugins, askFlexDrivers, withoutCluster = "fail" }: InspectOptions = {},
): Promise<T> {
  // A look must not wait long for a mount that is dead.
  const impatient = { ...config, operationTimeoutMs: Math.min(config.operationTimeoutMs, PATIENCE_MS) };
  const node: Inspection = await assemble(impatient, { log: silentLog, readOnly: true, plugins });
  const stop = new AbortController();
  try {
    if (askFlexDrivers) await node.flex.watch(stop.signal);
    const { cluster, store, found } = node;
    if (cluster && withoutCluster === "go on") await lookOrGoOn(node, cluster);
    else if (cluster) store.apply(cluster.source.name, await cluster.look(node.handshake));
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
function auditKubelet({ host, volumeView, handshake, store, cluster }: Inspection): Problem[] {
  handshake.markVolumesAsReportedInUse(cluster?.reportedInUse ?? []);
  const waiting = store.list("Pod").flatMap((pod) => {
    const stuck = volumeView
      .report(pod.metadata.uid)
      .filter(({ state, problem, plugin }) => state !== "mounted" && !problem && plugin !== "kubernetes.io/host-path");
    return (volumeView.desired.pod(pod.metadata.uid) ? stuck : []).map(({ name, waitingFor }) => {
      const message = `the kubelet has not mounted it${waitingFor ? `; it is waiting for ${waitingFor}` : ""}`;
      return { reason: "VolumeNotMounted", message, pod: fullName(pod), volume: name };
    });
  });
  return [...waiting, ...leakedMounts(MountTable.read(), host.layout, volumeView, store)];
}

export async function planFor(node: Inspection): Promise<Plan> {
  const { config, machine, runtime, host, found } = node;
  const admission =
    config.runtimeEndpoint === "none" ? undefined : new Admission(machine, () => node.abilities(runtime?.info));
  const beside = node.cluster && !node.clusterUnread && (await kubeletIsLive(host.layout));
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

function viewOf(uid: string, { store, found, runtime, machine, cluster, clusterUnread }: Inspection): PodView {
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
  // Without its source, a pod that a kubelet or a cluster put here cannot be called an orphan.
  const sourceUnread = cluster ? !!clusterUnread : found.get(uid)?.mode !== "standalone";
  let status = pod?.status;
  if (pod && runtime) status ??= podStatus(pod, { ...known, ...unknown, runtimeName: runtime.info.name });
  else if (clusterUnread && runtime) status = statusWithoutSpec(state);
  return {
    uid,
    pod,
    refusal: undefined,
    failure: undefined,
    step: { op: "rest" },
    ending: record?.ending,
    startTime: record?.startTime,
    name: identity ? fullName({ metadata: identity }) : uid,
    wanted: pod ? !pod.metadata.deletionTimestamp : sourceUnread,
    status,
  };
}

/** Adds what only the agent knew of the pod as a whole, and of volumes that have left no trace. */
function withLastProblems(report: PodReport, last: Problem[]): PodReport {
  const said = new Set(report.problems.map(({ message }) => message));
  const traced = new Set(report.volumes.map(({ name }) => name));
  const added = last.filter(
    ({ message, volume }) => !said.has(message) && (volume === undefined || !traced.has(volume)),
  );
  const untraced = added.flatMap(({ volume: name, reason, message }): PodReport["volumes"] =>
    name === undefined ? [] : [{ name, state: "waiting", steps: [], problem: { reason, message } }],
  );
  return { ...report, volumes: [...report.volumes, ...untraced], problems: [...report.problems, ...added] };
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
  const { store, volumes, volumeView, handshake, found, config, machine, mode, host, cluster } = node;
  // A root directory that may not be read would pass for an empty one.
  accessSync(config.rootDir, constants.R_OK);
  const uids = new Set([...found.keys(), ...store.list("Pod").map((pod) => pod.metadata.uid)]);
  const views = [...uids].map((uid) => viewOf(uid, node));
  for (const { pod, ending } of views) if (pod && !ending) volumes.setPod(pod);
  await volumeView.resolved();
  handshake.markVolumesAsReportedInUse(cluster?.reportedInUse ?? []);
  const reports = views.map((view) => podReport(view, node));
  const seen = { volumes: volumeView.deviceReports(), claims: node.claims?.reports() ?? [], drivers: [] };
  const [{ problems: foreseen }, dead] = await Promise.all([planFor(node), deadMounts(host, reports, PATIENCE_MS)]);
  const pods = reports.map((report) => {
    const last = lastProblems(host.layout, report.uid);
    return withLastProblems(withCauses(report, dead, [...last, ...foreseen]), last);
  });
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
