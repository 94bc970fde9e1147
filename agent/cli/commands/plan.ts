import { resolve } from "node:path";
import { UsageError } from "../../../lib/problem.ts";
import type { Config } from "../../config/settings.ts";
import { inspect, readManifests } from "../../node/inspection/inspect.ts";
import { planFor } from "../../node/inspection/plan.ts";
import type { Invocation, Run } from "../command.ts";
import { expectPaths } from "../paths.ts";
import { settingWarnings, withAgentsSettings } from "../settings.ts";
import { print, printJson, warn } from "../views/output.ts";
import { planLines } from "../views/plan.ts";

/** Prints the plan for `paths`, or without any, for the configured sources. */
export async function printPlan(
  invocation: Invocation,
  config: Config & { unseenUrl?: boolean },
  paths: string[],
): Promise<number> {
  const sources = paths.length > 0 ? paths : [config.manifestPath].filter(Boolean);
  if (sources.length === 0 && !config.manifestUrl && !config.kubeconfig) {
    throw new UsageError(
      "there is nothing to plan for: give a PATH, --pod-manifest-path, --manifest-url or --kubeconfig",
    );
  }
  const update = await readManifests(config, sources);
  const unseenUrl = config.unseenUrl && paths.length === 0;
  const plan = await inspect(config, unseenUrl ? { ...update, coverage: "partial" } : update, planFor);
  if (unseenUrl)
    plan.notes.push({
      reason: "Assumed",
      message: "the agent also reads a manifest URL; give --manifest-url to include its pods",
    });
  const others =
    paths.length > 0 && config.manifestPath && !paths.some((path) => resolve(path) === config.manifestPath);
  if (others && plan.operations.some(({ reason }) => reason === "no manifest names it")) {
    const message = `assumed that these manifests take the place of all in ${config.manifestPath}. To see what adding them does, name that path too`;
    plan.notes.push({ reason: "Assumed", message });
  }
  for (const warning of settingWarnings(invocation)) warn(warning);
  if (invocation.json) printJson(plan);
  else print(planLines(plan));
  return plan.problems.length > 0 ? 1 : 0;
}

export const run: Run = (invocation) => {
  const { args, given } = invocation;
  const config = withAgentsSettings(invocation);
  // The agent's own directory may have gone, and the plan then shows that nothing would be removed for it.
  expectPaths(args.filter((path) => path !== config.manifestPath));
  const standalone = (args.length > 0 || given.has("manifestPath")) && !given.has("kubeconfig");
  return printPlan(invocation, standalone ? { ...config, kubeconfig: "" } : config, args);
};
