import { Layout } from "../../../plugins/host/layout.ts";
import type { Config } from "../../config/settings.ts";
import { changeMode, findPods } from "../../pods/lifecycle/records.ts";
import type { NodeParts } from "../assembly/parts.ts";
import { refuseForeignPods, refuseLiveKubelet } from "./guards.ts";
import { lockRoot } from "./lock.ts";
import { rememberSettings } from "./remembered-settings.ts";

/** Resolves with how to let go of it. */
export async function takeRoot(config: Config): Promise<() => void> {
  const layout = new Layout(config.rootDir);
  // The guards come before the lock, whose file would be a change to someone else's directory.
  await refuseLiveKubelet(layout);
  if (!config.kubeconfig && !config.takeOver) refuseForeignPods(layout, findPods(layout));
  return lockRoot(layout);
}

/** Notes this agent's settings, and that the pods which were found are now of its mode. */
export async function recordTakeover({ config, host, mode, found }: NodeParts): Promise<void> {
  const foreign = [...found.values()].filter((pod) => pod.mode !== mode);
  await Promise.all([
    rememberSettings(host, config),
    ...foreign.map((pod) => changeMode(host, pod, mode).catch(() => {})),
  ]);
}
