import { Layout } from "../../plugins/host/layout.ts";
import type { Config } from "../config/settings.ts";
import { recallSettings } from "../node/root/remembered-settings.ts";
import type { Invocation } from "./command.ts";

export const layoutOf = (config: Config): Layout => new Layout(config.rootDir);

/** The configuration, where what the command line leaves open is as it was for the agent that last ran on this root. */
export function withAgentsSettings({ config, given }: Invocation): Config & { unseenUrl: boolean } {
  const { settings = {}, hasUrl = false } = recallSettings(layoutOf(config)) ?? {};
  const open = Object.entries(settings).filter(
    ([key]) => Object.hasOwn(config, key) && !given.has(key as keyof Config),
  );
  return { ...config, ...Object.fromEntries(open), unseenUrl: hasUrl && !config.manifestUrl };
}

export function settingWarnings({ idle, unknown }: Invocation): string[] {
  if (idle.length === 0) return unknown;
  return [...unknown, `these settings of the kubelet have no effect here: ${idle.join(", ")}`];
}
