/** Where each pod stands when a dry run begins. */

import type { V1Container } from "@kubernetes/client-node";
import { isAlive, NOTHING } from "../../cri/state.ts";
import { allContainers, fullName, isFinalPhase, type Pod } from "../../lib/kubernetes/objects.ts";
import type { Refusal } from "../pods/admission/needs.ts";
import { isDue, type PodActions, podActions } from "../pods/containers/actions.ts";
import type { DryRunParts } from "./parts.ts";

/** A pod as the dry run moves it along. */
export interface Rehearsed {
  uid: string;
  name: string;
  pod?: Pod;
  wanted: boolean;
  ended: boolean;
  admitted: boolean;
  refusal?: Refusal;
  /** An earlier run started its containers, and there is no runtime to ask about them. */
  unknowable: boolean;
  /** If no source names it, that is proven. */
  absent: boolean;
  inRuntime: boolean;
  alive: boolean;
  /** What starting it would do. Empty if there is nothing to do. */
  actions: string[];
  /** The containers that would be started, now or after its init containers. */
  starting: V1Container[];
  hasDirectory: boolean;
}

function describeSandbox(created: PodActions["createSandbox"]): string[] {
  if (!created) return [];
  return [created.attempt > 0 ? `create sandbox ${created.attempt}` : "create the sandbox"];
}

function describeActions({ kill, stopSandboxes, createSandbox, start }: PodActions): string[] {
  return [
    ...kill.map(({ container, reason }) => `kill ${container.name} (${reason})`),
    ...stopSandboxes.map(({ attempt }) => `stop sandbox ${attempt}`),
    ...describeSandbox(createSandbox),
    ...start.map(({ container, attempt }) => `${attempt > 0 ? "restart" : "start"} ${container.name}`),
  ];
}

function containersToStart(pod: Pod, { createSandbox, start }: PodActions): V1Container[] {
  return createSandbox ? allContainers(pod) : start.map(({ container }) => container);
}

export function rehearsed(uid: string, { config, boot, store, found, running, admission }: DryRunParts): Rehearsed {
  const pod = store.pod(uid);
  const { record, hasDirectory = false, mode } = found.get(uid) ?? {};
  const state = running?.get(uid) ?? NOTHING;
  const inputs = { health: () => ({ started: true, ready: true }), maxRestartPauseMs: config.maxRestartPauseMs };
  const actions = pod && podActions(pod, state, inputs);
  const ended = !!(record?.ending ?? actions?.ending) || isFinalPhase(pod?.status?.phase);
  // A kubelet leaves no record, so its pods are taken to run.
  const assumed = !running && !!admission && (mode ? record?.sandboxBoot === boot : hasDirectory);
  const due = actions && admission && !assumed && isDue(actions, ({ notBefore }) => notBefore <= Date.now());
  const identity = pod?.metadata ?? record ?? state.sandboxes[0];
  return {
    uid,
    pod,
    ended,
    admitted: false,
    hasDirectory: hasDirectory || mode !== undefined,
    name: identity ? fullName({ metadata: identity }) : uid,
    wanted: !!pod && !pod.metadata.deletionTimestamp,
    unknowable: !admission && record?.sandboxBoot === boot,
    absent: store.provesAbsence(identity),
    inRuntime: assumed || state.sandboxes.length > 0,
    alive: (assumed && !ended) || isAlive(state),
    actions: due ? describeActions(actions) : [],
    starting: due ? containersToStart(pod, actions) : [],
  };
}
