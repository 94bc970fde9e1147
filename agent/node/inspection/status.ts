import { accessSync, constants } from "node:fs";
import { NOTHING } from "../../../cri/state.ts";
import { fullName } from "../../../lib/kubernetes/objects.ts";
import { deadMounts } from "../../plan/dead-mounts.ts";
import { lastProblems } from "../../pods/lifecycle/last-problems.ts";
import { type PodView, podReport } from "../../pods/status/report.ts";
import { podStatus } from "../../pods/status/status.ts";
import { statusWithoutSpec } from "../../pods/status/status-without-spec.ts";
import { type NodeStatus, nodeStatus } from "../status/status.ts";
import { withCauses, withLastProblems } from "./causes.ts";
import { type Inspection, PATIENCE_MS } from "./inspection.ts";
import { planFor } from "./plan.ts";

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
