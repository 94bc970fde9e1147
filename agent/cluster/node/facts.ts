import { isDeepStrictEqual } from "node:util";
import { addressesFromCloud } from "./cloud-provider.ts";
import type { KeeperParts, Node } from "./node.ts";

/** Takes over what others have put on the Node. Says whether what the node has for pods has changed. */
export function takeFacts({ config, machine, populator, onFacts }: KeeperParts, node: Node): { resized: boolean } {
  const before = { read: machine.nodeRead, labels: machine.labels, allocatable: { ...machine.allocatable } };
  machine.nodeRead = true;
  machine.labels = node.metadata.labels ?? {};
  machine.addresses = addressesFromCloud(config, node) ?? machine.addresses;
  // An extended resource may be put on the Node by hand, with no plugin, and taken off again.
  const isByHand = (resource: string): boolean => resource.includes("/") && !(resource in machine.capacity);
  for (const resource of Object.keys(machine.allocatable).filter(isByHand)) delete machine.allocatable[resource];
  for (const [resource, amount] of Object.entries(node.status?.capacity ?? {}))
    if (isByHand(resource)) machine.allocatable[resource] = amount;
  const relabelled = !isDeepStrictEqual(before.labels, machine.labels);
  if (relabelled) populator.labelsChanged();
  const resized = !isDeepStrictEqual(before.allocatable, machine.allocatable);
  if (!before.read || relabelled || resized) onFacts();
  return { resized };
}
