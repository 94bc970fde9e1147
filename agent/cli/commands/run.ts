import { withinMs } from "../../../lib/async/clock.ts";
import { UsageError } from "../../../lib/problem.ts";
import { VERSION } from "../../../lib/version.ts";
import { startAgent } from "../../node/agent.ts";
import type { Run } from "../command.ts";
import { aborted, interruption } from "../interrupt.ts";
import { idleWarning } from "../settings.ts";

const PROGRESS_MS = 3000;

export const run: Run = async (invocation) => {
  const { config, options, json } = invocation;
  if (options["dry-run"]) return (await import("./plan.ts")).printPlan(invocation, config, []);
  if (!config.manifestPath && !config.manifestUrl && !config.kubeconfig) {
    throw new UsageError(
      'there is no source of pods: give --pod-manifest-path, --manifest-url or --kubeconfig. See "volumelet --help"',
    );
  }
  if (config.runOnce && config.kubeconfig)
    throw new UsageError("--runonce is for manifests, and cannot stand beside --kubeconfig");
  if (process.getuid?.() !== 0)
    throw new Error('"run" needs root, to mount. Run it with sudo; "plan" and "try" need none');

  // Every path in the configuration is absolute by now. Elsewhere the agent would keep a disk busy, or lose its footing.
  process.chdir("/");
  const signal = interruption();
  const log = (await import("../../node/logger.ts")).createLog(config);
  const warning = idleWarning(invocation);
  if (warning) log.warn({}, warning);
  const service = new (await import("../../node/systemd.ts")).ServiceManager();
  const agent = await startAgent(config, { log });
  let status = 0;
  if (config.runOnce) {
    const progress = setInterval(() => {
      for (const { pod, waitingFor } of agent.status().pods)
        if (waitingFor) log.info({ pod }, `waiting for ${waitingFor}`);
    }, PROGRESS_MS);
    await (await import("../../node/settle.ts")).settled(agent, signal).finally(() => clearInterval(progress));
    status = (await import("./status.ts")).printStatus(agent.status(), json) || Number(signal.aborted);
  } else {
    const close = await (await import("../../server/serve.ts")).serve(agent);
    log.info({ version: VERSION, mode: agent.mode, root: agent.config.rootDir, node: agent.machine.name }, "ready");
    service.tell("READY=1");
    void service.feedWatchdog(agent, signal);
    const footprint = await import("../../node/footprint.ts");
    // Not before now: V8 sets cached bytecode aside once a flag has changed, Node's own too.
    footprint.tuneCompiler();
    footprint
      .keepFootprintSmall(signal)
      .catch((error) => log.warn({ error: String(error) }, "memory is no longer given back"));
    await aborted(signal);
    service.tell("STOPPING=1");
    log.info({ signal: signal.reason }, "stopping; pods and mounts stay as they are");
    close();
  }
  await withinMs(3000, agent.stop());
  return status;
};
