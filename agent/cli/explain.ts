import { formatProblem } from "../problem.ts";
import type { PodReport } from "../status.ts";
import { counted, plain } from "../text.ts";
import { adviceFor } from "./advice.ts";
import type { Run } from "./command.ts";
import { podsNamed } from "./find-pod.ts";
import { type Holder, holdersOf } from "./holders.ts";
import { paint, paragraphs, print, printJson, problemLines, span, table } from "./output.ts";
import { fetchStatus } from "./status.ts";

type Volume = PodReport["volumes"][number] & { advice?: string; holders?: Holder[] };
type Explanation = Omit<PodReport, "volumes"> & { volumes: Volume[] };

const MARKS = { done: "done", running: "now", failed: "failed" };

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

function podLines({ pod, uid, state, waitingFor, volumes, problems, notes = [] }: Explanation): string[] {
  const own = problems.filter(({ volume }) => volume === undefined);
  return paragraphs(
    [paint("bold", plain(`pod ${pod} (${uid}): ${state}${waitingFor ? `, waiting for ${waitingFor}` : ""}`))],
    ...volumes.map(volumeLines),
    own.flatMap((problem) => [
      `${paint("red", "!")} ${plain(formatProblem(problem))}`,
      ...[adviceFor(problem.reason) ?? []].flat().map((advice) => `  try  ${advice}`),
    ]),
    problemLines([], notes),
  );
}

export const run: Run = async (invocation) => {
  const { node, pods: all, problems } = await fetchStatus(invocation);
  const pods = podsNamed(all, invocation).map(
    (pod): Explanation => ({ ...pod, volumes: pod.volumes.map(explainVolume) }),
  );
  // What is wrong with the node as a whole may be why a pod waits.
  const general = pods.some(({ waitingFor }) => waitingFor) ? problems.filter(({ pod }) => pod === undefined) : [];
  if (invocation.json)
    printJson({
      agentRunning: node.agentRunning,
      pods,
      problems: [...pods.flatMap((pod) => pod.problems), ...general],
    });
  else {
    const banner = node.agentRunning ? [] : [`No volumelet is running on ${node.root}. This is what the disk says.`];
    print(
      paragraphs(
        banner,
        ...pods.map(podLines),
        general.map((problem) => `On the node: ${plain(formatProblem(problem))}`),
      ),
    );
  }
  return pods.some((pod) => pod.problems.length > 0) ? 1 : 0;
};
