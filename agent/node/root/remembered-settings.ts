import { hasCode } from "../../../lib/errors.ts";
import { readRecord, writeRecord } from "../../../lib/records.ts";
import type { Host } from "../../../plugins/host/host.ts";
import type { Layout } from "../../../plugins/host/layout.ts";
import type { Config } from "../../config/settings.ts";

/** What commands that are given only `--root-dir` need to know of the agent's settings. */
const REMEMBERED = [
  "manifestPath",
  "kubeconfig",
  "nodeName",
  "nodeLabels",
  "maxPods",
  "runtimeEndpoint",
  "podLogsDir",
  "volumePluginDir",
  "csiEndpoints",
  "controllerAttaches",
  "keepTerminatedPodVolumes",
  "allowedUnsafeSysctls",
] as const;

const PATHS = ["manifestPath", "kubeconfig", "podLogsDir", "volumePluginDir"] as const;

/** Changes each path in the settings. Any of them may lie under the root, and then moves with it. */
function withPaths(settings: Partial<Config>, change: (path: string) => string): Partial<Config> {
  const changed = { ...settings };
  const inEndpoint = (endpoint: string): string => endpoint.replace(/(?<=^unix:\/\/).+/, change);
  for (const key of PATHS) if (settings[key]) changed[key] = change(settings[key]);
  if (settings.runtimeEndpoint) changed.runtimeEndpoint = inEndpoint(settings.runtimeEndpoint);
  if (settings.csiEndpoints) changed.csiEndpoints = settings.csiEndpoints.map(inEndpoint);
  return changed;
}

export async function rememberSettings(host: Host, config: Config): Promise<void> {
  const remembered = Object.fromEntries(REMEMBERED.map((key) => [key, config[key]]));
  const settings = withPaths(remembered, (path) => host.layout.portable(path));
  await writeRecord(
    host,
    host.layout.own("node.json"),
    { settings, hasUrl: config.manifestUrl !== "" },
    { durable: false },
  ).catch(() => {});
}

/** The settings of the agent that last ran here, if they can be seen. A manifest URL may hold a secret, and is not kept. */
export function recallSettings(layout: Layout): { settings: Partial<Config>; hasUrl?: boolean } | undefined {
  try {
    const record = readRecord<{ settings: Partial<Config> }>(
      layout.own("node.json"),
      ({ settings }) => typeof settings === "object" && settings !== null,
    );
    return record && { ...record, settings: withPaths(record.settings, (path) => layout.absolute(path)) };
  } catch (error) {
    if (hasCode(error, "EACCES", "ENOTDIR")) return undefined;
    throw error;
  }
}
