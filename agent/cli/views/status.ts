import { bytes } from "../../../lib/text/terminal.ts";
import type { NodeStatus } from "../../node/status/status.ts";
import type { PodReport } from "../../pods/status/report.ts";
import type { Invocation } from "../command.ts";
import { paint, paragraphs, print, printJson, problemLines, span, table } from "./output.ts";

const MODES: Record<string, string> = {
  ReadWriteOnce: "RWO",
  ReadOnlyMany: "ROX",
  ReadWriteMany: "RWX",
  ReadWriteOncePod: "RWOP",
};

function titled(header: string, rows: string[][]): string[] {
  const [first = "", ...others] = table([header.split(" "), ...rows]);
  return rows.length === 0 ? [] : [paint("bold", first), ...others];
}

function podRow({ pod, state, containers, volumes, startedAt }: PodReport): string[] {
  const lasting = containers.filter((it) => !it.init || (it.state === "running" && !state.startsWith("Init:")));
  return [
    pod,
    lasting.length > 0 ? `${lasting.filter((it) => it.ready).length}/${lasting.length}` : "-",
    state,
    String(containers.reduce((sum, it) => sum + it.restarts, 0)),
    `${volumes.filter((it) => it.state === "mounted").length}/${volumes.length}`,
    startedAt ? span(Date.now() - Date.parse(startedAt)) : "-",
  ];
}

function mountRows({ pod, volumes }: PodReport): string[][] {
  return volumes.map(({ name, summary, plugin, state, usage }) => [
    pod,
    name,
    summary ?? plugin ?? "-",
    state,
    bytes(usage?.usedBytes),
    bytes(usage?.capacityBytes),
    String(usage?.inodesUsed ?? "-"),
  ]);
}

function claimRow({
  claim,
  state,
  volume,
  capacity,
  usage,
  accessModes,
  storageClass,
}: NodeStatus["claims"][number]): string[] {
  const modes = accessModes.map((mode) => MODES[mode] ?? mode).join();
  return [claim, state, volume ?? "-", capacity ?? "-", bytes(usage?.usedBytes), modes, storageClass || "-"];
}

export function noAgentLines({ agentRunning, root }: NodeStatus["node"]): string[] {
  return agentRunning ? [] : [`No volumelet is running on ${root}. This is what the disk says.`];
}

export function statusLines({ node, pods, volumes, claims, drivers, problems, notes }: NodeStatus): string[] {
  const volumeRows = volumes.map((it) => [it.name, it.plugin, it.attach, it.mount, String(it.pods.length)]);
  const driverRows = drivers.map((it) => [it.name, it.type, it.state, it.capabilities.join() || "-"]);
  return paragraphs(
    noAgentLines(node),
    pods.length === 0 ? ["No pods."] : titled("POD READY STATUS RESTARTS VOLUMES AGE", pods.map(podRow)),
    titled("POD VOLUME SOURCE STATE USED SIZE INODES", pods.flatMap(mountRows)),
    titled("SHARED-VOLUME PLUGIN ATTACH DEVICE PODS", volumeRows),
    titled("CLAIM STATUS VOLUME CAPACITY USED ACCESS CLASS", claims.map(claimRow)),
    titled("DRIVER TYPE STATE CAPABILITIES", driverRows),
    problemLines(problems, notes),
  );
}

export function printStatus(status: NodeStatus, { json }: Pick<Invocation, "json">): void {
  if (json) printJson(status);
  else print(statusLines(status));
}

/** Returns what prints a status if it differs from the last: over it on a terminal, and otherwise after it. */
export function changePrinter({ json }: Pick<Invocation, "json">): (status: NodeStatus) => void {
  const redraws = process.stdout.isTTY && !json;
  let shown = "";
  return (status) => {
    // Into a pipe, the mere passing of time is no change.
    const timeless = { ...status, pods: status.pods.map((pod) => ({ ...pod, startedAt: undefined })) };
    const picture = statusLines(redraws ? status : timeless).join("\n");
    if (picture === shown) return;
    if (redraws) process.stdout.write("\x1b[H\x1b[2J");
    if (json) print([JSON.stringify(status)]);
    else if (shown && !redraws) print(["", ...statusLines(status)]);
    else print(statusLines(status));
    shown = picture;
  };
}
