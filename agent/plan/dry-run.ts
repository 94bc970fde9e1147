import type { Problem } from "../../lib/problem.ts";
import type { PlannedOperation } from "./operation.ts";
import type { DryRunParts } from "./parts.ts";
import { podFindings } from "./pod-findings.ts";
import { PodRehearsal } from "./pods.ts";
import { type Replacement, replacementsAmong } from "./replacements.ts";
import { type Finding, VolumeRehearsal } from "./volumes.ts";

export interface Plan {
  operations: PlannedOperation[];
  /** Unset if no pod is replaced. */
  replacements?: Replacement[];
  problems: Problem[];
  /** What was passed over, and what was assumed. */
  notes: Problem[];
}

/** The operations that the agent would carry out: its own planners, stepped with assumed success. Nothing is changed. */
export async function dryRun(parts: DryRunParts): Promise<Plan> {
  const { store, volumes, volumeView } = parts;
  const operations: PlannedOperation[] = [];
  const podRehearsal = new PodRehearsal(parts, (operation) => operations.push(operation));
  const volumeRehearsal = new VolumeRehearsal(parts, parts.registry);
  const claims = await parts.claims?.rehearse();
  for (const operation of claims?.operations ?? []) operations.push(operation);
  if (store.coverage === "complete") volumes.markSynced();

  let audited: Problem[] | undefined;
  for (;;) {
    const admitted = podRehearsal.admit();
    await volumeView.resolved();
    audited ??= parts.audit?.() ?? [];
    const advanced = podRehearsal.advance();
    const steps = await volumeRehearsal.run();
    operations.push(...steps.filter((step) => !podRehearsal.isDoneWithoutTrace(step)));
    if (!admitted && !advanced && steps.length === 0) break;
  }
  await volumeRehearsal.finish();

  const { pods } = podRehearsal;
  const names = new Map(pods.map(({ uid, name }) => [uid, name]));
  for (const operation of operations)
    if (operation.podUid) operation.pod = names.get(operation.podUid) ?? operation.pod;
  const findings = [volumeRehearsal, ...pods.map((pod) => podFindings(pod, parts))];
  const locate = ({ podUid, ...problem }: Finding): Problem => (podUid ? store.locate(podUid, problem) : problem);
  const problems = findings.flatMap((it) => it.problems).map(locate);
  const notes = findings.flatMap((it) => it.notes).map(locate);
  return {
    operations,
    replacements: replacementsAmong(pods, operations, parts.host.layout),
    problems: [...store.problems(), ...(claims?.problems ?? []), ...audited, ...problems],
    notes: [...store.notes(), ...(claims?.notes ?? []), ...notes],
  };
}
