import { existsSync } from "node:fs";
import { silentLog } from "../../../lib/log.ts";
import { UsageError } from "../../../lib/problem.ts";
import { counted } from "../../../lib/text/terminal.ts";
import { askAgent } from "../../server/control.ts";
import type { Reclaim } from "../../standalone/claims/reclaiming/verdict.ts";
import type { Invocation, Run } from "../command.ts";
import { confirm } from "../confirm.ts";
import { layoutOf, withAgentsSettings } from "../settings.ts";
import { print, printJson } from "../views/output.ts";
import { prunedJson, releasedLines, resultLine } from "../views/prune.ts";

/** Deleting a large volume takes as long as it takes. */
const PRUNE_TIMEOUT_MS = 24 * 60 * 60_000;

interface Pruner {
  released: Reclaim[];
  prune(uids: string[]): Promise<Reclaim[]>;
}

/** With no agent running, this process takes the lock and talks to the drivers itself. */
async function withoutAgent(invocation: Invocation, use: (pruner: Pruner) => Promise<number>): Promise<number> {
  const config = withAgentsSettings(invocation);
  const layout = layoutOf(config);
  if (!existsSync(layout.own())) throw new Error(`no agent has run on ${layout.root}. Is --root-dir right?`);
  if (config.kubeconfig) throw new Error("in a cluster, its controllers reclaim volumes");
  if (config.unseenUrl || !(config.manifestPath || config.manifestUrl)) {
    throw new UsageError(
      "no agent is running, so give the manifests that it reads, with --pod-manifest-path and --manifest-url",
    );
  }
  const { assemble } = await import("../../node/assembly/parts.ts");
  const { startDrivers } = await import("../../node/drivers.ts");
  const { readManifests } = await import("../../node/inspection/inspect.ts");
  const { lockRoot } = await import("../../node/root/lock.ts");
  const readOnly = !!invocation.options["dry-run"];
  const unlock = readOnly ? undefined : lockRoot(layout);
  const node = await assemble(config, { log: silentLog, readOnly });
  const stop = new AbortController();
  try {
    node.store.apply("manifests", await readManifests(config, [config.manifestPath].filter(Boolean)));
    const prune = async (uids: string[]): Promise<Reclaim[]> => {
      await startDrivers(node, stop.signal);
      return (await node.claims?.prune(uids)) ?? [];
    };
    return await use({ released: node.claims?.released() ?? [], prune });
  } finally {
    stop.abort();
    await node.claims?.stop();
    node.host.close();
    unlock?.();
  }
}

async function prune({ options, json }: Invocation, pruner: Pruner): Promise<number> {
  const { released } = pruner;
  const chosen = released.filter(({ action }) => action !== "keep");
  const listing = releasedLines(released);
  const asks = chosen.length > 0 && !options["dry-run"] && !options.yes;
  if (!json) print(listing);
  else if (asks) process.stderr.write(`${listing.join("\n")}\n`);

  const declined = asks && !(await confirm(`Prune ${counted(chosen.length, "claim")}? This cannot be undone.`));
  const results =
    options["dry-run"] || declined || chosen.length === 0 ? [] : await pruner.prune(chosen.map(({ uid }) => uid));
  if (json) printJson(prunedJson(released, results));
  else print(results.map(resultLine));
  if (declined) process.stderr.write("Nothing was pruned. In a script, give --yes.\n");
  return declined || results.some(({ error }) => error) ? 1 : 0;
}

export const run: Run = async (invocation) => {
  const layout = layoutOf(invocation.config);
  const released = await askAgent<Reclaim[]>(layout, "/released");
  if (!released) return withoutAgent(invocation, (pruner) => prune(invocation, pruner));
  const byAgent = async (uids: string[]): Promise<Reclaim[]> => {
    const results = await askAgent<Reclaim[]>(layout, "/prune", { body: uids, timeoutMs: PRUNE_TIMEOUT_MS });
    if (!results) throw new Error("the agent has stopped meanwhile, and nothing was pruned");
    return results;
  };
  return prune(invocation, { released, prune: byAgent });
};
