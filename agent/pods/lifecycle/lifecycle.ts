/** Where a pod stands. The real run reads these from the machine, and the dry run from its assumptions. */
export interface PodFacts {
  /** A source names it, and it is not being deleted. */
  wanted: boolean;
  /** What is yet to be proven before it may be removed. */
  unproven?: "absence" | "end";
  /** It has succeeded or failed for good. */
  ended: boolean;
  keepVolumesWhenEnded: boolean;
  /** An older pod of its name is still there. */
  hasPredecessor: boolean;
  /** The runtime has something of it, running or not. */
  inRuntime: boolean;
  /** A container or a sandbox of it may be running. */
  alive: boolean;
  /** A sandbox or a container is to be started or stopped. */
  hasActions: boolean;
  volumes: "missing" | "ready" | "released" | "gone";
  hasDirectory: boolean;
}

export type PodStep =
  { op: "startPod" | "stopPod" | "releaseVolumes" | "removePodDir" | "forget" | "rest" } | { op: "wait"; for: string };

const holdsVolumes = ({ volumes }: Pick<PodFacts, "volumes">): boolean => volumes === "missing" || volumes === "ready";

/** The next step in a pod's life. This does no I/O. */
export function nextPodStep(pod: PodFacts): PodStep {
  if (!pod.wanted) {
    if (pod.unproven === "absence") return { op: "wait", for: "every source of pods to be read in full" };
    if (pod.unproven === "end")
      return { op: "wait", for: "a container runtime, to tell whether its containers have ended" };
    if (pod.inRuntime) return { op: "stopPod" };
    if (holdsVolumes(pod)) return { op: "releaseVolumes" };
    if (pod.volumes === "released") return { op: "wait", for: "its volumes to be unmounted" };
    return { op: pod.hasDirectory ? "removePodDir" : "forget" };
  }
  if (pod.ended) {
    if (pod.alive) return { op: "stopPod" };
    if (pod.unproven === "end") return { op: "rest" };
    return { op: holdsVolumes(pod) && !pod.keepVolumesWhenEnded ? "releaseVolumes" : "rest" };
  }
  if (pod.hasPredecessor) return { op: "wait", for: "the pod that it replaces to stop" };
  if (pod.volumes !== "ready") return { op: "wait", for: "its volumes" };
  return { op: pod.hasActions ? "startPod" : "rest" };
}

/** Where a pod stands when it has been stopped, and the runtime has just said that nothing of it runs. */
export interface StoppedFacts extends Pick<PodFacts, "unproven" | "volumes"> {
  /** It was stopped to be removed, and not because it had ended. */
  leaving: boolean;
  /** A source names it by now, and it is not being deleted. */
  wanted: boolean;
  /** A start was never seen to succeed, so only the container's removal proves its end. */
  hasDoubtfulStart: boolean;
}

export type StepAfterStop =
  /** The volumes need not wait for the runtime to tidy up. The sandboxes are removed while they are unmounted. */
  | "releaseVolumesFirst"
  | "removeSandboxes"
  /** A pod that has ended keeps its containers, for their status and their logs. */
  | "keepSandboxes";

/** How a stop is finished. This does no I/O. */
export function stepAfterStop(pod: StoppedFacts): StepAfterStop {
  const isSurelyOver = !pod.wanted && !pod.unproven && !pod.hasDoubtfulStart;
  if (isSurelyOver && holdsVolumes(pod)) return "releaseVolumesFirst";
  return pod.leaving ? "removeSandboxes" : "keepSandboxes";
}
