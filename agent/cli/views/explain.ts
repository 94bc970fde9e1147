import { formatProblem } from "../../../lib/problem.ts";
import { type Colour, counted, plain } from "../../../lib/text/terminal.ts";
import {
  type ExplainedPod,
  type ExplainedVolume,
  type Explanation,
  isAmong,
  volumeProblems,
} from "../pods/explanation.ts";
import { adviceFor, SEE_LOGS } from "./advice.ts";
import { containerLines } from "./containers.ts";
import { details, paint, paragraphs, problemLines, span } from "./output.ts";
import { noAgentLines } from "./status.ts";

const MARKS = { done: "done", running: "now", failed: "failed" };

function stepRow({ state, op, startedAt, seconds }: ExplainedVolume["steps"][number]): string[] {
  const took = seconds < 1 ? `${Math.round(seconds * 1000)} ms` : `${seconds.toFixed(1)} s`;
  return [MARKS[state], `${op} at ${startedAt.slice(11, 23)} UTC, ${took}`];
}

function causeRows({ message, since, attempts = 1, nextRetry }: NonNullable<ExplainedVolume["problem"]>): string[][] {
  if (!since) return [["cause", message]];
  const next = nextRetry ? `in ${span(Date.parse(nextRetry) - Date.now())}` : "under way";
  const past = `${counted(attempts, "attempt")} in ${span(Date.now() - Date.parse(since))}`;
  return [
    ["cause", message],
    ["retry", `${next}, after ${past}`],
  ];
}

function colourOf({ problem, state }: ExplainedVolume): Colour {
  if (problem) return "red";
  return state === "mounted" ? "green" : "yellow";
}

function volumeLines(volume: ExplainedVolume): string[] {
  const { name, summary, state, path, steps, waitingFor, problem, holders = [], advice } = volume;
  const rows: string[][] = [];
  if (path && state !== "waiting") rows.push(["at", path]);
  rows.push(...steps.map(stepRow));
  if (waitingFor) rows.push(["waiting", `for ${waitingFor}`]);
  if (problem) rows.push(...causeRows(problem));
  for (const it of holders) rows.push(["held by", `process ${it.pid} (${it.command}), as ${it.how}: ${it.path}`]);
  if (advice) rows.push(["try", advice]);
  const heading = plain(`volume "${name}"${summary ? ` (${summary})` : ""}: `);
  return [heading + paint(colourOf(volume), state), ...details(rows)];
}

function podLines({ pod, uid, state, waitingFor, containers, volumes, problems, notes = [] }: ExplainedPod): string[] {
  const printed = containers.some(({ log = [] }) => log.length > 0);
  const own: string[] = [];
  for (const problem of problems.filter(({ volume }) => volume === undefined)) {
    own.push(`${paint("red", "!")} ${plain(formatProblem(problem))}`);
    const advice = adviceFor(problem.reason);
    if (advice && (printed || advice !== SEE_LOGS)) own.push(`  try  ${advice}`);
  }
  return paragraphs(
    [paint("bold", plain(`pod ${pod} (${uid}): ${state}${waitingFor ? `, waiting for ${waitingFor}` : ""}`))],
    ...volumes.map(volumeLines),
    ...containers.map(containerLines),
    own,
    problemLines([], notes),
  );
}

export function explanationLines({ node, pods, volumes, nodeProblems, notes }: Explanation): string[] {
  return paragraphs(
    noAgentLines(node),
    ...pods.map(podLines),
    pods.length === 0 ? ["No pod of that name is on the node, but this is still being taken down:"] : [],
    ...volumes.map(volumeLines),
    [...nodeProblems, ...notes].map((problem) => `On the node: ${plain(formatProblem(problem))}`),
  );
}

export function explanationJson({ node, pods, volumes, problems, nodeProblems, notes }: Explanation): object {
  const stuck = volumeProblems(volumes);
  const others = nodeProblems.filter((it) => !isAmong(it, stuck));
  return { agentRunning: node.agentRunning, pods, volumes, problems: [...problems, ...others], notes };
}
