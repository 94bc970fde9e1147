/** Who uses the root directory, and whether the drivers are well. */
import { existsSync } from "node:fs";
import { messageOf } from "../../../lib/errors.ts";
import { namesIn } from "../../../lib/records.ts";
import type { Config } from "../../config/settings.ts";
import { answers, kubeletIsLive } from "../../node/root/guards.ts";
import type { NodeStatus } from "../../node/status/status.ts";
import { askAgent } from "../../server/control.ts";
import { layoutOf } from "../settings.ts";
import { type Finding, failed, ok, warning } from "./finding.ts";

const DRIVER_REMEDY = "Restart the driver, or remove its socket or its directory if it is no longer wanted.";

async function kubeletCheck(config: Config): Promise<Finding> {
  const layout = layoutOf(config);
  if (!(await kubeletIsLive(layout))) return ok("kubelet", `no kubelet is using ${layout.root}`);
  const remedy = 'Stop it before "run", or choose another --root-dir. "plan" and "explain" are safe beside it.';
  return failed("kubelet", `a kubelet is using ${layout.root}`, remedy);
}

function driverCheck({ name, type, state, message }: NodeStatus["drivers"][number]): Finding {
  if (state === "ready") return ok("drivers", `${type} driver ${name} is ready`);
  return failed("drivers", `${type} driver ${name}: ${message}`, DRIVER_REMEDY);
}

async function socketCheck(path: string): Promise<Finding> {
  if (await answers(path)) return ok("drivers", `${path} answers`);
  return failed("drivers", `nobody listens on ${path}`, DRIVER_REMEDY);
}

function programCheck(path: string): Finding {
  if (existsSync(path)) return ok("drivers", `${path} is there`);
  return failed(
    "drivers",
    `${path} is missing`,
    "A flex driver's program must have the name of its directory's last part.",
  );
}

/** Without an agent no driver is run. What can be seen from outside is checked. */
async function checksWithoutAgent(config: Config): Promise<Finding[]> {
  const layout = layoutOf(config);
  const sockets = [
    ...namesIn(layout.pluginRegistry).map((name) => `${layout.pluginRegistry}/${name}`),
    ...config.csiEndpoints.map((it) => it.replace("unix://", "")),
  ];
  const programs = namesIn(config.volumePluginDir)
    .filter((name) => !name.startsWith("."))
    .map((name) => `${config.volumePluginDir}/${name}/${name.split("~").at(-1)}`);
  const remedy = 'Start it with "systemctl start volumelet", or set it up with "volumelet install".';
  return [
    warning("agent", `no volumelet is running on ${layout.root}`, remedy),
    ...(await Promise.all(sockets.map(socketCheck))),
    ...programs.map(programCheck),
  ];
}

export async function agentChecks(config: Config): Promise<Finding[]> {
  try {
    const status = await askAgent<NodeStatus>(layoutOf(config), "/status");
    const kubelet = await kubeletCheck(config);
    if (!status) return [kubelet, ...(await checksWithoutAgent(config))];
    return [kubelet, ok("agent", `running, in ${status.node.mode} mode`), ...status.drivers.map(driverCheck)];
  } catch (error) {
    return [failed("agent", `the root directory cannot be looked at: ${messageOf(error)}`, "Run it with sudo.")];
  }
}
