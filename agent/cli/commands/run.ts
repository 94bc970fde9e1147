import { withinMs } from "../../../lib/async/clock.ts";
import { UsageError } from "../../../lib/problem.ts";
import { VERSION } from "../../../lib/version.ts";
import type { Config } from "../../config/settings.ts";
import { type Agent, startAgent } from "../../node/agent.ts";
import type { ServiceManager } from "../../node/systemd.ts";
import type { Invocation, Run } from "../command.ts";
import { aborted, interruption } from "../interrupt.ts";
import { settingWarnings } from "../settings.ts";

const PROGRESS_MS = 3000;
const STOP_MS = 3000;

function expectRunnable(config: Config): void {
  if (!config.manifestPath && !config.manifestUrl && !config.kubeconfig) {
    throw new UsageError(
      'there is no source of pods: give --pod-manifest-path, --manifest-url or --kubeconfig. See "volumelet --help"',
    );
  }
  if (config.runOnce && config.kubeconfig)
    throw new UsageError("--runonce is for manifests, and cannot stand beside --kubeconfig");
  if (process.getuid?.() !== 0)
    throw new Error('"run" needs root, to mount. Run it with sudo; "plan" and "try" need none');
}

/** Waits until every pod has got as far as it will, and prints the status. Gives the exit status. */
async function runOnce(agent: Agent, invocation: Invocation, signal: AbortSignal): Promise<number> {
  const { settled } = await import("../../node/settle.ts");
  const { printStatus } = await import("../views/status.ts");
  const progress = setInterval(() => {
    for (const { pod, waitingFor } of agent.status().pods)
      if (waitingFor) agent.host.log.info({ pod }, `waiting for ${waitingFor}`);
  }, PROGRESS_MS);
  await settled(agent, signal).finally(() => clearInterval(progress));
  const status = agent.status();
  printStatus(status, invocation);
  return status.problems.length > 0 || signal.aborted ? 1 : 0;
}

async function serveUntilStopped(agent: Agent, service: ServiceManager, signal: AbortSignal): Promise<void> {
  const { log } = agent.host;
  const { serve } = await import("../../server/serve.ts");
  const close = await serve(agent);
  log.info({ version: VERSION, mode: agent.mode, root: agent.config.rootDir, node: agent.machine.name }, "ready");
  service.tell("READY=1");
  service.feedWatchdog(agent, signal);
  const { keepFootprintSmall, tuneCompiler } = await import("../../node/footprint.ts");
  // Not before now: V8 sets cached bytecode aside once a flag has changed, Node's own too.
  tuneCompiler();
  keepFootprintSmall(signal).catch((error) => log.warn({ error: String(error) }, "memory is no longer given back"));
  await aborted(signal);
  service.tell("STOPPING=1");
  log.info({ signal: signal.reason }, "stopping; pods and mounts stay as they are");
  close();
}

export const run: Run = async (invocation) => {
  const { config, options } = invocation;
  if (options["dry-run"]) return (await import("./plan.ts")).printPlan(invocation, config, []);
  expectRunnable(config);

  // Every path in the configuration is absolute by now. Elsewhere the agent would keep a disk busy, or lose its footing.
  process.chdir("/");
  const signal = interruption();
  const log = (await import("../../node/logger.ts")).createLog(config);
  for (const warning of settingWarnings(invocation)) log.warn({}, warning);
  const { ServiceManager } = await import("../../node/systemd.ts");
  const service = new ServiceManager();
  const agent = await startAgent(config, { log });
  let status = 0;
  if (config.runOnce) status = await runOnce(agent, invocation, signal);
  else await serveUntilStopped(agent, service, signal);
  await withinMs(STOP_MS, agent.stop());
  return status;
};
