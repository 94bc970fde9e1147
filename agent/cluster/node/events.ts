import type { V1Node } from "@kubernetes/client-node";
import type { Tell } from "../../pods/events.ts";

/** The kubelet's reasons, by a condition's type and new status. */
const REASONS: Record<string, string> = {
  "Ready True": "NodeReady",
  "Ready False": "NodeNotReady",
  "MemoryPressure False": "NodeHasSufficientMemory",
  "MemoryPressure True": "NodeHasInsufficientMemory",
  "DiskPressure False": "NodeHasNoDiskPressure",
  "DiskPressure True": "NodeHasDiskPressure",
  "PIDPressure False": "NodeHasSufficientPID",
  "PIDPressure True": "NodeHasInsufficientPID",
};

/** Tells what differs between two versions of the Node. */
export function tellChanges(tell: Tell, old: V1Node | undefined, node: V1Node): void {
  const name = node.metadata?.name;
  const isNow = (reason: string): void => tell("Normal", reason, `Node ${name} status is now: ${reason}`);
  if (!!old?.spec?.unschedulable !== !!node.spec?.unschedulable)
    isNow(node.spec?.unschedulable ? "NodeNotSchedulable" : "NodeSchedulable");
  if (!old) return;
  for (const { type, status } of node.status?.conditions ?? []) {
    const reason = REASONS[`${type} ${status}`];
    const before = old.status?.conditions?.find((it) => it.type === type);
    // A node that has never been ready has not ceased to be.
    if (reason && before?.status !== status && (before || reason !== "NodeNotReady")) isNow(reason);
  }
  const boot = node.status?.nodeInfo?.bootID;
  const earlierBoot = old.status?.nodeInfo?.bootID;
  if (earlierBoot && earlierBoot !== boot)
    tell("Warning", "Rebooted", `Node ${name} has been rebooted, boot id: ${boot}`);
}
