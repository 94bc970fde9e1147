import { formatProblem, type Problem } from "../../../lib/problem.ts";
import { counted, plain } from "../../../lib/text/terminal.ts";
import type { NodeStatus } from "../../node/status/status.ts";
import type { PodReport } from "../../pods/status/report.ts";
import type { Invocation, Run } from "../command.ts";
import { mayName, podsNamed } from "../pods/find-pod.ts";
import { type Holder, holdersOf } from "../pods/holders.ts";
import { withAgentsSettings } from "../settings.ts";
import { adviceFor, SEE_LOGS } from "../views/advice.ts";
import { containerLines, type ExplainedContainer, explainContainers } from "../views/containers.ts";
import { paint, paragraphs, print, printJson, problemLines, span, table } from "../views/output.ts";
import { fetchStatus } from "./status.ts";

type Volume = PodReport["volumes"][number] & { advice?: string; holders?: Holder[] };
type Explanation = Omit<PodReport, "volumes" | "containers"> & { volumes: Volume[]; containers: ExplainedContainer[] };

const MARKS = { done: "done", running: "now", failed: "failed" };

const isAmong = (problem: Problem, others: Problem[]): boolean => others.some((it) => it.message === problem.message);

function explainVolume(volume: Volume): Volume {
  const holders = volume.path && volume.state !== "mounted" && volume.state !== "waiting" ? holdersOf(volume.path) : [];
  return {
    ...volume,
    advice: volume.problem && adviceFor(volume.problem.reason),
    ...(holders.length > 0 && { holders }),
  };
}

function volumeLines({
  name,
  summary,
  state,
  path,
  steps,
  waitingFor,
  problem,
  holders = [],
  advice,
}: Volume): string[] {
  const history = steps.map((it) => [
    MARKS[it.state],
    `${it.op} at ${it.startedAt.slice(11, 23)} UTC, ${it.seconds < 1 ? `${Math.round(it.seconds * 1000)} ms` : `${it.seconds.toFixed(1)} s`}`,
  ]);
  const since =
    problem?.since && `${counted(problem.attempts ?? 1, "attempt")} in ${span(Date.now() - Date.parse(problem.since))}`;
  const rows = [
    ...(path && state !== "waiting" ? [["at", path]] : []),
    ...history,
    ...(waitingFor ? [["waiting", `for ${waitingFor}`]] : []),
    ...(problem ? [["cause", problem.message]] : []),
    ...(since
      ? [
          [
            "retry",
            problem?.nextRetry
              ? `in ${span(Date.parse(problem.nextRetry) - Date.now())}, after ${since}`
              : `under way, after ${since}`,
          ],
        ]
      : []),
    ...holders.map((it) => ["held by", `process ${it.pid} (${it.command}), as ${it.how}: ${it.path}`]),
    ...(advice ? [["try", advice]] : []),
  ];
  const heading =
    plain(`volume "${name}"${summary ? ` (${summary})` : ""}: `) +
    paint(problem ? "red" : state === "mounted" ? "green" : "yellow", state);
  return [heading, ...table(rows, "  ").map((line) => `  ${line}`)];
}

function podLines({ pod, uid, state, waitingFor, containers, volumes, problems, notes = [] }: Explanation): string[] {
  const own = problems.filter(({ volume }) => volume === undefined);
  const printed = containers.some(({ log = [] }) => log.length > 0);
  const isOfUse = (advice: string): boolean => printed || advice !== SEE_LOGS;
  return paragraphs(
    [paint("bold", plain(`pod ${pod} (${uid}): ${state}${waitingFor ? `, waiting for ${waitingFor}` : ""}`))],
    ...volumes.map(volumeLines),
    ...containers.map(containerLines),
    own.flatMap((problem) => [
      `${paint("red", "!")} ${plain(formatProblem(problem))}`,
      ...[adviceFor(problem.reason) ?? []]
        .flat()
        .filter(isOfUse)
        .map((advice) => `  try  ${advice}`),
    ]),
    problemLines([], notes),
  );
}

/** The volumes that a pod has left attached or mounted for the node. The pod itself may have gone. */
function leftBehind({ volumes }: NodeStatus, invocation: Invocation): Volume[] {
  const [word] = invocation.args;
  return volumes
    .filter(({ name, pods, lastPod = "" }) => pods.length === 0 && (name === word || mayName(lastPod, invocation)))
    .map((device) => explainVolume({ ...device, summary: device.plugin, state: "unmounting" }));
}

export const run: Run = async (invocation) => {
  const status = await fetchStatus(invocation);
  const { node, problems } = status;
  const volumes = leftBehind(status, invocation);
  const gone = volumes.length > 0 && !status.pods.some(({ pod }) => mayName(pod, invocation));
  const { podLogsDir } = withAgentsSettings(invocation);
  const pods = await Promise.all(
    (gone ? [] : podsNamed(status, invocation)).map(
      async (pod): Promise<Explanation> => ({
        ...pod,
        containers: await explainContainers(pod, podLogsDir),
        volumes: pod.volumes.map(explainVolume),
      }),
    ),
  );
  const stuck = volumes.flatMap(({ name, problem }) =>
    problem ? { reason: problem.reason, message: problem.message, volume: name } : [],
  );
  // What is wrong with the node as a whole may be why a pod waits.
  const general = pods.some(({ waitingFor }) => waitingFor) ? problems.filter(({ pod }) => pod === undefined) : [];
  // A broken manifest is why an edit has had no effect, and an assumption says how far to trust the rest.
  const unread = problems.filter((it) => it.file && !pods.some((pod) => isAmong(it, pod.problems)));
  const notes = [
    ...unread.filter((it) => pods.some(({ pod }) => pod === it.pod)),
    ...status.notes.filter(({ reason }) => /^(ClusterUnread|Assumed|LastGoodVersion)$/.test(reason)),
  ];
  const own = [...pods.flatMap((pod) => pod.problems), ...stuck];
  if (invocation.json) {
    const all = [...own, ...general.filter((it) => !isAmong(it, stuck))];
    printJson({ agentRunning: node.agentRunning, pods, volumes, problems: all, notes });
  } else {
    const banner = node.agentRunning ? [] : [`No volumelet is running on ${node.root}. This is what the disk says.`];
    print(
      paragraphs(
        banner,
        ...pods.map(podLines),
        gone ? ["No pod of that name is on the node, but this is still being taken down:"] : [],
        ...volumes.map(volumeLines),
        [...general, ...notes].map((problem) => `On the node: ${plain(formatProblem(problem))}`),
      ),
    );
  }
  return own.length > 0 ? 1 : 0;
};
