/** What `explain` finds out. */
import type { Problem } from "../../../lib/problem.ts";
import type { NodeStatus } from "../../node/status/status.ts";
import type { PodReport } from "../../pods/status/report.ts";
import type { Invocation } from "../command.ts";
import { withAgentsSettings } from "../settings.ts";
import { adviceFor } from "../views/advice.ts";
import { type ExplainedContainer, explainContainers } from "./explain-containers.ts";
import { mayName, podsNamed } from "./find-pod.ts";
import { type Holder, holdersOf } from "./holders.ts";

export type ExplainedVolume = PodReport["volumes"][number] & { advice?: string; holders?: Holder[] };
export type ExplainedPod = Omit<PodReport, "volumes" | "containers"> & {
  volumes: ExplainedVolume[];
  containers: ExplainedContainer[];
};

export interface Explanation {
  node: NodeStatus["node"];
  /** None if the pod has gone, and only its volumes are left. */
  pods: ExplainedPod[];
  /** What the pod has left attached or mounted for the node. */
  volumes: ExplainedVolume[];
  /** Those of the pods and of the volumes. */
  problems: Problem[];
  /** What is wrong with the node as a whole, which may be why a pod waits. */
  nodeProblems: Problem[];
  notes: Problem[];
}

export const isAmong = (problem: Problem, others: Problem[]): boolean =>
  others.some((it) => it.message === problem.message);

export const volumeProblems = (volumes: ExplainedVolume[]): Problem[] =>
  volumes.flatMap(({ name, problem }) =>
    problem ? { reason: problem.reason, message: problem.message, volume: name } : [],
  );

function explainVolume(volume: ExplainedVolume): ExplainedVolume {
  const { path, state, problem } = volume;
  const holders = path && state !== "mounted" && state !== "waiting" ? holdersOf(path) : [];
  return { ...volume, advice: problem && adviceFor(problem.reason), holders: holders.length > 0 ? holders : undefined };
}

async function explainPod(pod: PodReport, podLogsDir: string): Promise<ExplainedPod> {
  return { ...pod, containers: await explainContainers(pod, podLogsDir), volumes: pod.volumes.map(explainVolume) };
}

/** The volumes that a pod has left attached or mounted for the node. The pod itself may have gone. */
function leftBehind({ volumes }: NodeStatus, invocation: Invocation): ExplainedVolume[] {
  const [word] = invocation.args;
  return volumes
    .filter(({ name, pods, lastPod = "" }) => pods.length === 0 && (name === word || mayName(lastPod, invocation)))
    .map((device) => explainVolume({ ...device, summary: device.plugin, state: "unmounting" }));
}

/** A broken manifest is why an edit has had no effect, and an assumption says how far to trust the rest. */
function notesFor(pods: ExplainedPod[], { problems, notes }: NodeStatus): Problem[] {
  const unread = problems.filter((it) => it.file && !pods.some((pod) => isAmong(it, pod.problems)));
  return [
    ...unread.filter((it) => pods.some(({ pod }) => pod === it.pod)),
    ...notes.filter(({ reason }) => /^(ClusterUnread|Assumed|LastGoodVersion)$/.test(reason)),
  ];
}

export async function explain(status: NodeStatus, invocation: Invocation): Promise<Explanation> {
  const volumes = leftBehind(status, invocation);
  const gone = volumes.length > 0 && !status.pods.some(({ pod }) => mayName(pod, invocation));
  const { podLogsDir } = withAgentsSettings(invocation);
  const named = gone ? [] : podsNamed(status, invocation);
  const pods = await Promise.all(named.map((pod) => explainPod(pod, podLogsDir)));
  const waits = pods.some(({ waitingFor }) => waitingFor);
  return {
    node: status.node,
    pods,
    volumes,
    problems: [...pods.flatMap((pod) => pod.problems), ...volumeProblems(volumes)],
    nodeProblems: waits ? status.problems.filter(({ pod }) => pod === undefined) : [],
    notes: notesFor(pods, status),
  };
}
