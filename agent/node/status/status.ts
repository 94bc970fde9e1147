/** What `status` and `explain` show. The fields are part of their `-o json`. */

import type { Problem } from "../../../lib/problem.ts";
import type { DriverReport } from "../../../plugins/host/drivers.ts";
import { type PodReport, withCrashes } from "../../pods/status/report.ts";
import type { ObjectStore } from "../../sources/store.ts";
import type { ClaimReport } from "../../standalone/claims/reporting/claim-report.ts";
import type { DeviceReport } from "../../volumes/view/report.ts";
import { withClaimUsage } from "./claim-usage.ts";

export interface NodeStatus {
  node: { name: string; mode: string; root: string; runtime: string; agentRunning: boolean; synced: boolean };
  pods: PodReport[];
  /** The volumes that are attached or mounted for the node as a whole. Each pod lists its own. */
  volumes: DeviceReport[];
  claims: ClaimReport[];
  drivers: DriverReport[];
  /** All problems, the pods' included. */
  problems: Problem[];
  notes: Problem[];
}

export const driverProblems = (drivers: DriverReport[]): Problem[] =>
  drivers.flatMap(({ name, state, message }) =>
    state === "broken" ? { reason: "DriverBroken", message: `driver ${name}: ${message}` } : [],
  );

/** Puts the parts together, with every problem in one list. */
export function nodeStatus(
  parts: Omit<NodeStatus, "problems" | "notes">,
  store: ObjectStore,
  own: Problem[],
): NodeStatus {
  const { volumes, drivers } = parts;
  const { pods, claims } = withClaimUsage({
    pods: parts.node.agentRunning ? parts.pods : parts.pods.map(withCrashes),
    claims: parts.claims,
  });
  const said = new Set(pods.flatMap((pod) => pod.problems.map(({ message }) => message)));
  const problems = [
    ...store.problems(),
    ...own,
    ...pods.flatMap((pod) => pod.problems),
    ...volumes.flatMap(({ name, pods: users, problem }) =>
      problem && users.length === 0 ? { reason: problem.reason, message: problem.message, volume: name } : [],
    ),
    ...claims.flatMap(({ problem }) => (problem && !said.has(problem.message) ? problem : [])),
    ...driverProblems(drivers),
  ];
  const notes = [
    ...store.notes(),
    ...pods.flatMap((pod) => pod.notes ?? []),
    ...volumes.flatMap((volume) => (volume.notes ?? []).map((note) => ({ ...note, volume: volume.name }))),
    ...claims.flatMap((claim) => claim.notes ?? []),
  ];
  const sorted = pods.toSorted((a, b) => a.pod.localeCompare(b.pod, "en"));
  return { ...parts, claims, pods: sorted, problems, notes: [...new Set(notes)] };
}
