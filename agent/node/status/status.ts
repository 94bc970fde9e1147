/** What `status` and `explain` show. The fields are part of their `-o json`. */

import { fullName } from "../../../lib/kubernetes/objects.ts";
import type { Noted, Problem } from "../../../lib/problem.ts";
import type { DriverReport } from "../../../plugins/host/drivers.ts";
import { type PodReport, type StatusParts, withCrashes } from "../../pods/status/report.ts";
import type { ObjectStore } from "../../sources/store.ts";
import type { ClaimReport } from "../../standalone/claims/report.ts";
import { progressOf, type VolumeReport } from "../../volumes/report.ts";
import { withClaimUsage } from "./claim-usage.ts";

/** A volume that is attached or mounted for the node as a whole. */
export interface DeviceReport extends Pick<VolumeReport, "steps" | "waitingFor" | "problem">, Noted {
  name: string;
  uniqueName: string;
  plugin: string;
  attach: string;
  mount: string;
  path?: string;
  pods: string[];
  /** The pod that used it last, while it is being taken down. */
  lastPod?: string;
}

export function deviceReports({ volumes }: StatusParts): DeviceReport[] {
  return volumes.actual.devices().map(({ volume, name, plugin, attach, attachable, mount, path, lastPod }) => {
    const users = [
      ...volumes.actual.mountsOf(volume).map((it) => it.pod ?? it.podUid),
      ...volumes.desired.mountsOf(volume).map((it) => fullName(it.pod)),
    ];
    const progress = progressOf(volume, "", volumes.world(), volumes.reconciler);
    return {
      name,
      uniqueName: volume,
      plugin,
      attach: attachable ? attach : "none",
      mount,
      path,
      pods: [...new Set(users)],
      lastPod: users.length === 0 ? lastPod : undefined,
      ...progress,
    };
  });
}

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
