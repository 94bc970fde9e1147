/** What a plan says of one pod, once every step has been rehearsed. */

import type { V1Container } from "@kubernetes/client-node";
import { VolumeError } from "../../lib/errors.ts";
import type { NodeFacts, Objects, Pod } from "../../lib/kubernetes/objects.ts";
import type { Problem } from "../../lib/problem.ts";
import type { Refusal } from "../pods/admission/needs.ts";
import { environmentOf } from "../pods/containers/environment.ts";
import { subPathNotes } from "../pods/mounts/sub-path-notes.ts";
import { usedVolumes } from "../volumes/populator/resolve.ts";
import type { DryRunParts } from "./parts.ts";
import type { Rehearsed } from "./pod-facts.ts";
import type { Finding } from "./volumes.ts";

/** A container does not start while one of its variables cannot be had, and a plan says so beforehand. */
function variableProblems(pod: Pod, containers: V1Container[], objects: Objects, node: NodeFacts): Problem[] {
  return containers.flatMap((container) => {
    try {
      environmentOf(pod, container, { objects, node, podAddresses: [], services: new Map() });
      return [];
    } catch (error) {
      if (!(error instanceof VolumeError)) throw error;
      return { reason: "CreateContainerConfigError", message: `container "${container.name}": ${error.message}` };
    }
  });
}

function refusalProblems(pod: Pod, refused: Refusal): Problem[] {
  const { reason } = refused;
  const message = `not mounted, because ${refused.message}`;
  return [refused, ...usedVolumes(pod).map(({ name }) => ({ reason, message, volume: name }))];
}

export function podFindings(
  it: Rehearsed,
  { config, store, machine, volumeView }: DryRunParts,
): { problems: Finding[]; notes: Finding[] } {
  const problems: Problem[] = [...(volumeView.desired.pod(it.uid)?.problems ?? [])];
  const notes: Problem[] = [];
  if (it.refusal && it.pod) problems.push(...refusalProblems(it.pod, it.refusal));
  // Of a cluster's objects, only those that volumes use have been read.
  if (it.pod && it.admitted && !it.ended && !config.kubeconfig) {
    problems.push(...variableProblems(it.pod, it.starting, store, machine));
    notes.push(...subPathNotes(it.pod, store));
  }
  if (!it.pod && !it.absent)
    notes.push({ reason: "SourcesUnread", message: "kept until every source of pods can be read in full" });
  const ofPod = (problem: Problem): Finding => ({ ...problem, pod: it.name, podUid: it.uid });
  return { problems: problems.map(ofPod), notes: notes.map(ofPod) };
}
