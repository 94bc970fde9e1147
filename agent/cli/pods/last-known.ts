/** Adds to a status from the disk what only the agent could see: a probe's answer, or why a container did not start. */

import type { Problem } from "../../../lib/problem.ts";
import type { Layout } from "../../../plugins/host/layout.ts";
import type { NodeStatus } from "../../node/status/status.ts";
import { lastProblems } from "../../pods/lifecycle/last-problems.ts";
import type { PodReport } from "../../pods/status/report.ts";

/** Of a pod that has started, the runtime tells the rest as it is now. */
const UNSEEN = /^(Unhealthy|HostPortNotMapped)$/;

function stillLikely({ uid, state, phase, problems }: PodReport, layout: Layout): Problem[] {
  if (/^(Terminating|Orphaned)$/.test(state)) return [];
  const unexplained = phase === "Pending" && problems.length === 0;
  return lastProblems(layout, uid)
    .filter(({ reason, volume }) => volume === undefined && (unexplained || UNSEEN.test(reason)))
    .filter(({ reason }) => !problems.some((it) => it.reason === reason))
    .map((problem) => ({ ...problem, message: `${problem.message} (when the agent last ran)` }));
}

export function withLastKnown(status: NodeStatus, layout: Layout): NodeStatus {
  const problems = [...status.problems];
  const pods = status.pods.map((pod) => {
    const added = stillLikely(pod, layout);
    problems.push(...added);
    return { ...pod, problems: [...pod.problems, ...added] };
  });
  return { ...status, pods, problems };
}
