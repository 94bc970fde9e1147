import { SETTINGS, type Setting } from "../../config/settings.ts";
import { duration } from "../../config/values.ts";
import type { Agent } from "../../node/agent.ts";

type Tree = Record<string, unknown>;

/** Sets a field such as `authentication.webhook.enabled`. */
function setField(tree: Tree, field: string, value: unknown): void {
  const names = field.split(".");
  const last = names.pop() ?? "";
  let parent = tree;
  for (const name of names) {
    parent[name] ??= {};
    parent = parent[name] as Tree;
  }
  parent[last] = value;
}

/** The settings in force, as a KubeletConfiguration. The manifest URL and its headers may hold secrets. */
export function configz({ config }: Agent): object {
  const kubeletconfig: Tree = {};
  for (const [key, { field, parse }] of Object.entries<Setting<unknown>>(SETTINGS)) {
    if (!field || field.startsWith("staticPodURL")) continue;
    const value = config[key as keyof typeof config];
    setField(kubeletconfig, field, parse === duration ? `${Number(value) / 1000}s` : value);
  }
  return { kubeletconfig };
}
