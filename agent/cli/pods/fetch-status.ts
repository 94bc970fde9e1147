import { existsSync } from "node:fs";
import type { NodeStatus } from "../../node/status/status.ts";
import { askAgent } from "../../server/control.ts";
import type { Invocation } from "../command.ts";
import { layoutOf, withAgentsSettings } from "../settings.ts";
import { withLastKnown } from "./last-known.ts";

/** From the agent, or from the disk if none runs. */
export async function fetchStatus(invocation: Invocation): Promise<NodeStatus> {
  const layout = layoutOf(invocation.config);
  const live = await askAgent<NodeStatus>(layout, "/status");
  if (live) return live;
  if (!existsSync(layout.root))
    throw new Error(`${layout.root} does not exist, so no agent has run there. Is --root-dir right?`);
  const { inspect, readManifests } = await import("../../node/inspection/inspect.ts");
  const { statusFromDisk } = await import("../../node/inspection/status.ts");
  const config = withAgentsSettings(invocation);
  const update = await readManifests(config, [config.manifestPath].filter(Boolean));
  return withLastKnown(await inspect(config, update, statusFromDisk, { withoutCluster: "go on" }), layout);
}
