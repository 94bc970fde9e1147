import type { Problem } from "../../../lib/problem.ts";
import type { PodReport } from "../../pods/status/report.ts";

/** Adds what only the agent knew of the pod as a whole, and of volumes that have left no trace. */
export function withLastProblems(report: PodReport, last: Problem[]): PodReport {
  const said = new Set(report.problems.map(({ message }) => message));
  const traced = new Set(report.volumes.map(({ name }) => name));
  const added = last.filter(
    ({ message, volume }) => !said.has(message) && (volume === undefined || !traced.has(volume)),
  );
  const untraced = added.flatMap(({ volume: name, reason, message }): PodReport["volumes"] =>
    name === undefined ? [] : [{ name, state: "waiting", steps: [], problem: { reason, message } }],
  );
  return { ...report, volumes: [...report.volumes, ...untraced], problems: [...report.problems, ...added] };
}

/** Adds the causes that only the agent knew, or that a look at the machine finds. */
export function withCauses(report: PodReport, dead: Problem[], known: Problem[]): PodReport {
  const causeOf = (name: string): Problem | undefined =>
    [...dead, ...known].find(({ pod, volume }) => pod === report.pod && volume === name);
  const added = report.volumes.flatMap(({ name, problem, state }) => {
    const cause = problem ? undefined : causeOf(name);
    const outdated = state === "mounted" && report.state !== "Orphaned" && !dead.some((it) => it === cause);
    return cause && !outdated ? cause : [];
  });
  const volumes = report.volumes.map((volume) => {
    const { reason = "", message } = added.find((it) => it.volume === volume.name) ?? {};
    return message ? { ...volume, problem: { reason, message } } : volume;
  });
  return { ...report, volumes, problems: [...report.problems, ...added] };
}
