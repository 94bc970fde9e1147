/** A pod's conditions, in the kubelet's words. This does no I/O. */
import type { V1ContainerStatus, V1PodCondition } from "@kubernetes/client-node";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import type { Ending } from "../lifecycle/records.ts";

export interface Progress {
  /** The init containers that the app containers still wait for. */
  incomplete: V1ContainerStatus[];
  unready: V1ContainerStatus[];
}

interface Facts extends Progress {
  hasSandbox: boolean;
  ending: Ending | undefined;
  now: Date;
}

type Finding = Pick<V1PodCondition, "status" | "reason" | "message">;

const TRUE: Finding = { status: "True" };

const namesOf = (statuses: V1ContainerStatus[]): string => `[${statuses.map(({ name }) => name).join(" ")}]`;

function initialized({ incomplete, ending }: Facts): Finding {
  if (incomplete.length > 0) {
    const message = `containers with incomplete status: ${namesOf(incomplete)}`;
    return { status: "False", reason: "ContainersNotInitialized", message };
  }
  return ending?.phase === "Succeeded" ? { status: "True", reason: "PodCompleted" } : TRUE;
}

function containersReady({ unready, ending }: Facts): Finding {
  if (ending) return { status: "False", reason: ending.phase === "Succeeded" ? "PodCompleted" : "PodFailed" };
  if (unready.length === 0) return TRUE;
  const message = `containers with unready status: ${namesOf(unready)}`;
  return { status: "False", reason: "ContainersNotReady", message };
}

/** The kubelet's words for each readiness gate that holds the pod back. */
function closedGates({ spec, status }: Pod): string[] {
  return (spec.readinessGates ?? []).flatMap(({ conditionType: type }) => {
    const condition = status?.conditions?.find((it) => it.type === type);
    if (!condition) return `corresponding condition of pod readiness gate "${type}" does not exist.`;
    if (condition.status === "True") return [];
    return `the status of pod readiness gate "${type}" is not "True", but ${condition.status}`;
  });
}

function ready(pod: Pod, facts: Facts): Finding {
  const containers = containersReady(facts);
  const gates = closedGates(pod);
  if (containers.status === "False" || gates.length === 0) return containers;
  return { status: "False", reason: "ReadinessGatesNotReady", message: gates.join(", ") };
}

export function conditionsOf(pod: Pod, facts: Facts): V1PodCondition[] {
  const findings: Record<string, Finding> = {
    PodReadyToStartContainers: { status: facts.hasSandbox ? "True" : "False" },
    Initialized: initialized(facts),
    Ready: ready(pod, facts),
    ContainersReady: containersReady(facts),
    PodScheduled: TRUE,
  };
  return Object.entries(findings).map(([type, finding]) => {
    const old = pod.status?.conditions?.find((it) => it.type === type);
    const since = old?.status === finding.status ? old.lastTransitionTime : undefined;
    const condition: V1PodCondition = { type, ...finding, lastTransitionTime: since || facts.now };
    if (pod.metadata.generation) condition.observedGeneration = pod.metadata.generation;
    return condition;
  });
}
