/** What `explain` adds to a container that is in trouble: what it printed, and what to try. */
import { join } from "node:path";
import { readLog } from "../../../cri/log-file.ts";
import { namesIn } from "../../../lib/records.ts";
import { logDirectoryOf } from "../../pods/lifecycle/directory.ts";
import type { ContainerReport, PodReport } from "../../pods/status/report.ts";

export interface ExplainedContainer extends ContainerReport {
  /** The last lines of the run that is in trouble. */
  log?: string[];
  advice?: string;
}

const LOG_LINES = 10;
const LINE_LENGTH = 500;

const isTroubled = ({ state, ready, lastExit, failedChecks }: ContainerReport): boolean =>
  !!lastExit?.exitCode || !!failedChecks || state === "CrashLoopBackOff" || (state === "running" && !ready);

/** `back` counts the runs from the latest. */
async function lastLines(directory: string, back: number): Promise<string[]> {
  const runs = namesIn(directory).filter((name) => /^\d+\.log$/.test(name));
  const file = runs.sort((a, b) => Number.parseInt(b, 10) - Number.parseInt(a, 10))[back];
  if (!file) return [];
  const chunks: Buffer[] = [];
  for await (const chunk of readLog(join(directory, file), { tailLines: LOG_LINES })) chunks.push(chunk);
  const text = Buffer.concat(chunks).toString().trimEnd();
  return text === "" ? [] : text.split(/\r?\n/).map((line) => line.slice(0, LINE_LENGTH));
}

function adviceOf({ state, lastExit, failedChecks = [] }: ContainerReport): string | undefined {
  const { reason, exitCode, message = "" } = lastExit ?? {};
  if (reason === "OOMKilled") return "It ran out of memory. Raise resources.limits.memory, or make it use less.";
  const [failed] = failedChecks;
  if (failed?.check.startsWith("p")) return `Check the command or the address of its ${failed.check} hook.`;
  if (failed) return `Check the path, port or command of its ${failed.check}Probe, and that it allows enough time.`;
  if (state === "running") return undefined;
  if (exitCode === 127 || /executable file not found|exec: .*no such file/.test(message))
    return "A program was not found. Check the spelling of its command, and that the image has it.";
  if (exitCode === 126 || /exec: .*permission denied/.test(message))
    return "A program could not be run. Check that it is executable, and made for this machine.";
  if (exitCode === 0)
    return "It ends without an error, and is started again. For a task, set restartPolicy: OnFailure.";
  return undefined;
}

export async function explainContainers(report: PodReport, podLogsDir: string): Promise<ExplainedContainer[]> {
  const [namespace = "", name = ""] = report.pod.split("/");
  const directory = logDirectoryOf(podLogsDir, { uid: report.uid, namespace, name });
  const explain = async (container: ContainerReport): Promise<ExplainedContainer> => {
    if (container.state !== "Unknown" && !isTroubled(container)) return container;
    const recovered = container.state === "running" && container.ready && !!container.lastExit;
    // A log may be rotated or removed at any moment, and the rest is worth telling without it.
    const log = await lastLines(join(directory, container.name), recovered ? 1 : 0).catch(() => []);
    return { ...container, log, advice: adviceOf(container) };
  };
  // When the runtime cannot be asked, the logs are all that is known.
  const logged = (): ContainerReport[] =>
    namesIn(directory).map((it) => ({ name: it, state: "Unknown", ready: false, restarts: 0 }));
  return Promise.all((report.containers.length > 0 ? report.containers : logged()).map(explain));
}
