/** Has the runtime forget containers and sandboxes that have stopped, and removes the files that were theirs. */
import { basename, dirname, join } from "node:path";
import { unlessGone } from "../../../cri/error.ts";
import type { ContainerState, SandboxState } from "../../../cri/state.ts";
import { namesIn } from "../../../lib/records.ts";
import { logLinkOf } from "../lifecycle/directory.ts";
import type { ContainerParts } from "./parts.ts";

async function removeLogLink(run: ContainerState, { context, runs }: ContainerParts): Promise<void> {
  const [sandbox] = runs.state.sandboxes;
  if (!sandbox) return;
  await context.host.removeIfEmpty(logLinkOf(context.config.podLogsDir, { ...sandbox, uid: runs.uid }, run));
}

/** A run's log, and those that were set aside from it. */
function logsOf({ logPath }: ContainerState): string[] {
  if (!logPath) return [];
  const names = namesIn(dirname(logPath)).filter((name) => name.startsWith(basename(logPath)));
  return names.map((name) => join(dirname(logPath), name));
}

export async function removeRun(run: ContainerState, parts: ContainerParts): Promise<void> {
  const { context, engine, runs } = parts;
  const { host } = context;
  await engine.runtime.client.call("RemoveContainer", { containerId: run.id }).catch(unlessGone);
  for (const log of logsOf(run)) await host.removeTree(log);
  if (run.messageFile?.startsWith(host.layout.pod(runs.uid, "containers"))) await host.removeTree(run.messageFile);
  await removeLogLink(run, parts);
  runs.forget(run);
}

export async function removeSandboxes(sandboxes: SandboxState[], { engine }: ContainerParts): Promise<void> {
  for (const { id } of sandboxes)
    await engine.runtime.client.call("RemovePodSandbox", { podSandboxId: id }).catch(unlessGone);
}

export async function removePod(parts: ContainerParts): Promise<void> {
  const { sandboxes, containers } = parts.runs.state;
  await Promise.all(containers.map((run) => removeLogLink(run, parts)));
  // Removing a sandbox removes its containers.
  await removeSandboxes(sandboxes, parts);
}
