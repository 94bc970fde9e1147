import { hostPorts } from "../../../cri/configs.ts";
import type { Machine } from "../../../lib/kubernetes/machine.ts";
import { fullName, type Pod } from "../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity, millis, units } from "../../../lib/kubernetes/quantity.ts";
import { isExtended, podAmount, resourceNames } from "../../../lib/kubernetes/resources.ts";
import { describeMismatch, matchesLabels, matchesNode } from "../../../lib/kubernetes/selectors.ts";
import { type Abilities, type Refusal, unmetNeed } from "./needs.ts";

/** In a cluster, tests and alerts match on the kubelet's words, so those come first. */
const worded = (pod: Pod, kubelets: string, own: string): string => (isFromCluster(pod) ? `${kubelets}; ${own}` : own);

const PREDICATES = {
  NodeName: "Predicate NodeName failed: node(s) didn't match the requested node name",
  NodeAffinity: "Predicate NodeAffinity failed: node(s) didn't match Pod's node affinity/selector",
  NodePorts: "Predicate NodePorts failed: node(s) didn't have free ports for the requested pod ports",
};

/** A pod of the API server, as opposed to one from a manifest. */
export const isFromCluster = (pod: Pod | undefined): boolean => pod?.metadata.resourceVersion !== undefined;

/** Whether the pod is meant for this node. */
function wrongNode(pod: Pod, machine: Machine): Refusal | undefined {
  const { spec } = pod;
  const affinity = spec.affinity?.nodeAffinity?.requiredDuringSchedulingIgnoredDuringExecution;
  const refusal = (field: string, message: string, reason: keyof typeof PREDICATES = "NodeAffinity"): Refusal => ({
    reason,
    field,
    message: worded(pod, PREDICATES[reason], `${field} does not match this node: ${message}`),
  });
  if (spec.nodeName && spec.nodeName !== machine.name)
    return refusal("spec.nodeName", `it is "${spec.nodeName}", and the node is "${machine.name}"`, "NodeName");
  if (!matchesLabels({ matchLabels: spec.nodeSelector }, machine.labels)) {
    const matchExpressions = Object.entries(spec.nodeSelector ?? {}).map(([key, value]) => ({
      key,
      operator: "In",
      values: [value],
    }));
    return refusal("spec.nodeSelector", describeMismatch({ nodeSelectorTerms: [{ matchExpressions }] }, machine));
  }
  return matchesNode(affinity, machine)
    ? undefined
    : refusal("spec.affinity.nodeAffinity", describeMismatch(affinity, machine));
}

function amountInWords(resource: string, amount: number): string {
  if (resource === "cpu") return `${amount}m`;
  const isCounted = resource === "pods" || resource.includes("/");
  return isCounted ? String(amount) : bytesAsQuantity(amount);
}

type HostPort = ReturnType<typeof hostPorts>[number];

const isOnEveryAddress = ({ hostIp }: HostPort): boolean => hostIp === "" || hostIp === "0.0.0.0";

function clash(a: HostPort, b: HostPort): boolean {
  const shareAddress = a.hostIp === b.hostIp || isOnEveryAddress(a) || isOnEveryAddress(b);
  return a.hostPort === b.hostPort && a.protocol === b.protocol && shareAddress;
}

/** Decides which pods the node takes on, and counts what they have taken of it. This does no I/O. */
export class Admission {
  readonly #machine: Machine;
  readonly #abilities: () => Abilities;
  readonly #uidByName = new Map<string, string>();
  readonly #pods = new Map<string, Pod>();
  readonly #used = new Map<string, number>();
  readonly #withPorts = new Set<Pod>();

  constructor(machine: Machine, abilities: () => Abilities) {
    this.#machine = machine;
    this.#abilities = abilities;
  }

  /** Takes the pod on, or says why not. One that is on the node already stays: a restart of the agent evicts nothing. */
  admit(pod: Pod, { present }: { present: boolean }): Refusal | undefined {
    if (this.#pods.has(pod.metadata.uid)) return undefined;
    // A pod starts only when its predecessor has stopped, so it inherits that one's room.
    const predecessor = this.#pods.get(this.#uidByName.get(fullName(pod)) ?? "");
    if (predecessor) this.release(predecessor.metadata.uid);
    const refusal = present
      ? undefined
      : (wrongNode(pod, this.#machine) ??
        unmetNeed(pod, this.#abilities()) ??
        this.#lacksResource(pod) ??
        this.#lacksPort(pod));
    const occupant = refusal ? predecessor : pod;
    if (occupant) this.#add(occupant);
    return refusal;
  }

  holdsRoom(uid: string): boolean {
    return this.#pods.has(uid);
  }

  #lacksResource(pod: Pod): Refusal | undefined {
    for (const [resource, amount] of needsOf(pod)) {
      // The scheduler has placed the pod, so a resource that the Node does not list is the cluster's, and not the node's.
      if (isFromCluster(pod) && isExtended(resource) && !(resource in this.#machine.allocatable)) continue;
      const most = (resource === "cpu" ? millis : units)(this.#machine.allocatable[resource] ?? "0");
      const used = this.#used.get(resource) ?? 0;
      if (amount === 0 || used + amount <= most) continue;
      const show = (value: number): string => amountInWords(resource, value);
      const message = `the node has not enough ${resource}: the pod asks for ${show(amount)}, and ${show(used)} of ${show(most)} is taken`;
      const kubelets = `Node didn't have enough resource: ${resource}, requested: ${amount}, used: ${used}, capacity: ${most}`;
      return { reason: `OutOf${resource}`, message: isFromCluster(pod) ? kubelets : message };
    }
    return undefined;
  }

  #lacksPort(pod: Pod): Refusal | undefined {
    for (const port of hostPorts(pod)) {
      const holder = [...this.#withPorts].find((other) => hostPorts(other).some((taken) => clash(port, taken)));
      if (holder)
        return {
          reason: "NodePorts",
          message: worded(
            pod,
            PREDICATES.NodePorts,
            `host port ${port.hostPort}/${port.protocol} is taken by ${fullName(holder)}`,
          ),
        };
    }
    return undefined;
  }

  #add(pod: Pod): void {
    this.#uidByName.set(fullName(pod), pod.metadata.uid);
    this.#pods.set(pod.metadata.uid, pod);
    if (hostPorts(pod).length > 0) this.#withPorts.add(pod);
    this.#count(pod, 1);
  }

  /** For a pod that has stopped for good. Returns whether that makes room. */
  release(uid: string): boolean {
    const pod = this.#pods.get(uid);
    if (!pod) return false;
    this.#pods.delete(uid);
    this.#uidByName.delete(fullName(pod));
    this.#withPorts.delete(pod);
    this.#count(pod, -1);
    return true;
  }

  #count(pod: Pod, sign: 1 | -1): void {
    for (const [resource, amount] of needsOf(pod))
      this.#used.set(resource, (this.#used.get(resource) ?? 0) + sign * amount);
  }
}

function needsOf(pod: Pod): [string, number][] {
  return [
    ["pods", 1],
    ...resourceNames(pod).map((resource): [string, number] => [resource, podAmount(pod, "requests", resource)]),
  ];
}
