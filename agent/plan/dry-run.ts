import type { V1Container } from "@kubernetes/client-node";
import { isAlive, NOTHING, type PodState } from "../../cri/state.ts";
import { allContainers, fullName, isFinalPhase, type NodeFacts, type Pod } from "../../lib/kubernetes/objects.ts";
import type { Problem } from "../../lib/problem.ts";
import type { Layout } from "../../plugins/host/layout.ts";
import type { PluginRegistry } from "../../plugins/registry.ts";
import type { Config } from "../config/settings.ts";
import type { Admission } from "../pods/admission/admission.ts";
import type { Refusal } from "../pods/admission/needs.ts";
import { isDue, type PodActions, podActions } from "../pods/containers/actions.ts";
import { nextPodStep } from "../pods/lifecycle/lifecycle.ts";
import type { FoundPod } from "../pods/lifecycle/records.ts";
import { subPathNotes } from "../pods/mounts/sub-path-notes.ts";
import { rememberedPods } from "../sources/manifests/memory.ts";
import type { ObjectStore } from "../sources/store.ts";
import type { Volumes } from "../volumes/assemble.ts";
import { usedVolumes } from "../volumes/populator/resolve.ts";
import type { PlannedOperation } from "./operation.ts";
import { forcingFields, type Replacement } from "./replacements.ts";
import { variableProblems } from "./variables.ts";
import { type Finding, VolumeRehearsal } from "./volumes.ts";

export interface Plan {
  operations: PlannedOperation[];
  /** Unset if no pod is replaced. */
  replacements?: Replacement[];
  problems: Problem[];
  /** What was passed over, and what was assumed. */
  notes: Problem[];
}

/** The volume manager is one that has not been started. The dry run uses it up. */
export interface DryRunParts extends Volumes {
  config: Config;
  boot: string;
  host: { layout: Layout };
  machine: NodeFacts;
  store: ObjectStore;
  registry: PluginRegistry;
  found: Map<string, FoundPod>;
  /** Finds more problems, once the pods are known and before any step is taken. */
  audit?(): Problem[];
  /** Unset in a cluster. */
  claims?: { rehearse(): Promise<{ operations: PlannedOperation[]; problems: Problem[]; notes: Problem[] }> };
  /** Unset if no containers are run. */
  admission?: Admission;
  /** What the runtime has, by pod. Unset if it cannot be asked: the records then say what runs. */
  running?: Map<string, PodState>;
}

/** A pod as the dry run moves it along. */
interface Rehearsed {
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

function describeActions({ kill, stopSandboxes, createSandbox, start }: PodActions): string[] {
  return [
    ...kill.map(({ container, reason }) => `kill ${container.name} (${reason})`),
    ...stopSandboxes.map(({ attempt }) => `stop sandbox ${attempt}`),
    ...(createSandbox
      ? [createSandbox.attempt > 0 ? `create sandbox ${createSandbox.attempt}` : "create the sandbox"]
      : []),
    ...start.map(({ container, attempt }) => `${attempt > 0 ? "restart" : "start"} ${container.name}`),
  ];
}

function containersToStart(pod: Pod, { createSandbox, start }: PodActions): V1Container[] {
  return createSandbox ? allContainers(pod) : start.map(({ container }) => container);
}

function rehearsed(uid: string, { config, boot, store, found, running, admission }: DryRunParts): Rehearsed {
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
    ...{ uid, pod, ended, admitted: false, hasDirectory: hasDirectory || mode !== undefined },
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

function replacementsAmong(
  pods: Rehearsed[],
  operations: PlannedOperation[],
  layout: Layout,
): Replacement[] | undefined {
  const touched = new Set(operations.map(({ podUid }) => podUid));
  const successors = new Map(pods.flatMap(({ wanted, name, pod }) => (wanted && pod ? [[name, pod]] : [])));
  const pairs = pods.flatMap((old) => {
    const successor = successors.get(old.name);
    return successor && !old.wanted && touched.has(old.uid) ? { old, successor } : [];
  });
  if (pairs.length === 0) return undefined;
  const remembered = rememberedPods(layout);
  return pairs.map(({ old, successor }) => {
    const before = remembered.get(old.uid);
    const fields = before ? forcingFields(before.spec, successor.spec) : [];
    return { pod: old.name, oldUid: old.uid, newUid: successor.metadata.uid, fields };
  });
}

/** The operations that the agent would carry out: its own planners, stepped with assumed success. Nothing is changed. */
export async function dryRun(parts: DryRunParts): Promise<Plan> {
  const { config, store, volumes, volumeView, admission } = parts;
  const uids = new Set([
    ...parts.found.keys(),
    ...(parts.running?.keys() ?? []),
    ...store.list("Pod").map((pod) => pod.metadata.uid),
  ]);
  const pods = [...uids].map((uid) => rehearsed(uid, parts));
  const leaving = pods.filter((pod) => !pod.wanted);
  const running = new Set(pods.flatMap((pod) => (pod.alive ? pod.uid : [])));
  const successors = new Set(pods.flatMap((pod) => (pod.wanted ? pod.name : [])));
  const rehearsal = new VolumeRehearsal(parts, parts.registry);
  const claims = await parts.claims?.rehearse();
  const operations = claims?.operations ?? [];
  const notes: Finding[] = [];
  if (store.coverage === "complete") volumes.markSynced();

  const admit = (it: Rehearsed): boolean => {
    if (!it.pod || !it.wanted || it.admitted) return false;
    it.refusal = it.ended ? undefined : admission?.admit(it.pod, { present: it.hasDirectory });
    it.admitted = !it.refusal;
    if (it.admitted && !it.ended) volumes.setPod(it.pod);
    return it.admitted;
  };
  const stepOf = (it: Rehearsed): ReturnType<typeof nextPodStep> =>
    nextPodStep({
      ...it,
      unproven: it.unknowable ? "end" : it.pod || it.absent ? undefined : "absence",
      keepVolumesWhenEnded: config.keepTerminatedPodVolumes,
      hasPredecessor: leaving.some((other) => other.name === it.name && other.alive),
      hasActions: it.actions.length > 0,
      volumes: volumeView.stageOf(it.uid),
    });
  const whyLeaving = ({ wanted, pod, name }: Rehearsed): string => {
    if (wanted) return "it has ended";
    if (pod) return "it is being deleted";
    return successors.has(name)
      ? "its spec has changed, so a new pod replaces it"
      : `no ${config.kubeconfig ? "source" : "manifest"} names it`;
  };
  const advance = (it: Rehearsed): boolean => {
    const { op } = stepOf(it);
    const subject = { pod: it.name, podUid: it.uid };
    if (op === "startPod") {
      operations.push({
        op,
        ...subject,
        reason: it.alive ? "it differs from its spec" : "it is not running",
        actions: it.actions,
      });
      it.actions = [];
    } else if (op === "stopPod") {
      operations.push({ op, ...subject, reason: whyLeaving(it) });
      [it.alive, it.inRuntime] = [false, it.wanted];
    } else if (op === "removePodDir") {
      operations.push({ op, ...subject, path: `${config.rootDir}/pods/${it.uid}`, reason: whyLeaving(it) });
      it.hasDirectory = false;
    } else if (op === "releaseVolumes") volumes.releasePod(it.uid);
    else return false;
    return true;
  };

  let audited: Problem[] | undefined;
  for (let more = true; more; ) {
    more = pods.filter(admit).length > 0;
    await volumeView.resolved();
    audited ??= parts.audit?.() ?? [];
    for (const pod of pods) while (!pod.refusal && advance(pod)) more = true;
    const steps = await rehearsal.run();
    // A hostPath leaves no trace, so under a kubelet it counts as mounted for as long as its pod runs.
    const traceless = ({ op, plugin, podUid = "" }: PlannedOperation): boolean =>
      op === "mount" && plugin === "kubernetes.io/host-path" && !parts.found.get(podUid)?.mode && running.has(podUid);
    operations.push(...steps.filter((step) => !traceless(step)));
    more ||= steps.length > 0;
  }
  await rehearsal.finish();

  const names = new Map(pods.map(({ uid, name }) => [uid, name]));
  for (const operation of operations)
    if (operation.podUid) operation.pod = names.get(operation.podUid) ?? operation.pod;
  const problems: Finding[] = [...rehearsal.problems];
  for (const it of pods) {
    const subject = { pod: it.name, podUid: it.uid };
    problems.push(...(volumeView.desired.pod(it.uid)?.problems ?? []).map((problem) => ({ ...problem, ...subject })));
    if (it.refusal && it.pod) {
      const { reason, message } = it.refusal;
      problems.push({ ...it.refusal, ...subject });
      problems.push(
        ...usedVolumes(it.pod).map(({ name }) => ({
          reason,
          message: `not mounted, because ${message}`,
          volume: name,
          ...subject,
        })),
      );
    }
    // Of a cluster's objects, only those that volumes use have been read.
    if (it.pod && it.admitted && !it.ended && !config.kubeconfig) {
      const ofPod = (problem: Problem): Finding => ({ ...problem, ...subject });
      problems.push(...variableProblems(it.pod, it.starting, store, parts.machine).map(ofPod));
      notes.push(...subPathNotes(it.pod, store).map(ofPod));
    }
    if (!it.pod && !it.absent)
      notes.push({
        reason: "SourcesUnread",
        message: "kept until every source of pods can be read in full",
        ...subject,
      });
  }
  const located = (findings: Finding[]): Problem[] =>
    findings.map(({ podUid, ...problem }) => (podUid ? store.locate(podUid, problem) : problem));
  return {
    operations,
    replacements: replacementsAmong(pods, operations, parts.host.layout),
    problems: [...store.problems(), ...(claims?.problems ?? []), ...(audited ?? []), ...located(problems)],
    notes: [...store.notes(), ...(claims?.notes ?? []), ...located([...rehearsal.notes, ...notes])],
  };
}
