import type { NodeParts } from "../assembly/parts.ts";
import { rememberSettings } from "../root/remembered-settings.ts";

/**
 * Labels a standalone node with its CSI drivers' topology, which their volumes' affinity asks for.
 * The labels are remembered, since a plan asks no driver.
 */
export function takeTopologyLabels({ config, host, machine, drivers }: NodeParts): void {
  const topology: Record<string, string> = {};
  for (const node of drivers.nodes().values()) Object.assign(topology, node.topology);
  if (Object.entries(topology).every(([key, value]) => machine.labels[key] === value)) return;
  Object.assign(machine.labels, topology);
  rememberSettings(host, { ...config, nodeLabels: { ...config.nodeLabels, ...topology } });
}
