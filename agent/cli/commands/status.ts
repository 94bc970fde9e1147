import { existsSync } from "node:fs";
import { pause } from "../../../lib/async/clock.ts";
import { bytes } from "../../../lib/text/terminal.ts";
import type { NodeStatus } from "../../node/status/status.ts";
import { askAgent } from "../../server/control.ts";
import type { Invocation, Run } from "../command.ts";
import { interruption } from "../interrupt.ts";
import { withLastKnown } from "../pods/last-known.ts";
import { layoutOf, withAgentsSettings } from "../settings.ts";
import { paint, paragraphs, print, printJson, problemLines, span, table } from "../views/output.ts";

const WATCH_MS = 500;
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

function statusLines({ node, pods, volumes, claims, drivers, problems, notes }: NodeStatus): string[] {
  const podRows = pods.map(({ pod, state, containers, volumes: own, startedAt }) => {
    const lasting = containers.filter((it) => !it.init || (it.state === "running" && !state.startsWith("Init:")));
    return [
      pod,
      lasting.length > 0 ? `${lasting.filter((it) => it.ready).length}/${lasting.length}` : "-",
      state,
      String(containers.reduce((sum, it) => sum + it.restarts, 0)),
      `${own.filter((it) => it.state === "mounted").length}/${own.length}`,
      startedAt ? span(Date.now() - Date.parse(startedAt)) : "-",
    ];
  });
  const mountRows = pods.flatMap(({ pod, volumes: own }) =>
    own.map(({ name, summary, plugin, state, usage }) => [
      pod,
      name,
      summary ?? plugin ?? "-",
      state,
      bytes(usage?.usedBytes),
      bytes(usage?.capacityBytes),
      String(usage?.inodesUsed ?? "-"),
    ]),
  );
  const claimRows = claims.map((it) => [
    it.claim,
    it.state,
    it.volume ?? "-",
    it.capacity ?? "-",
    bytes(it.usage?.usedBytes),
    it.accessModes.map((mode) => MODES[mode] ?? mode).join(),
    it.storageClass || "-",
  ]);
  return paragraphs(
    node.agentRunning ? [] : [`No volumelet is running on ${node.root}. This is what the disk says.`],
    pods.length === 0 ? ["No pods."] : titled("POD READY STATUS RESTARTS VOLUMES AGE", podRows),
    titled("POD VOLUME SOURCE STATE USED SIZE INODES", mountRows),
    titled(
      "SHARED-VOLUME PLUGIN ATTACH DEVICE PODS",
      volumes.map((it) => [it.name, it.plugin, it.attach, it.mount, String(it.pods.length)]),
    ),
    titled("CLAIM STATUS VOLUME CAPACITY USED ACCESS CLASS", claimRows),
    titled(
      "DRIVER TYPE STATE CAPABILITIES",
      drivers.map((it) => [it.name, it.type, it.state, it.capabilities.join() || "-"]),
    ),
    problemLines(problems, notes),
  );
}

/** Gives the exit status. */
export function printStatus(status: NodeStatus, json: boolean): number {
  if (json) printJson(status);
  else print(statusLines(status));
  return status.problems.length > 0 ? 1 : 0;
}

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

async function watch(invocation: Invocation): Promise<number> {
  const signal = interruption();
  const redraw = process.stdout.isTTY && !invocation.json;
  for (let shown = ""; !signal.aborted && !process.stdout.destroyed; await pause(WATCH_MS, signal)) {
    const status = await fetchStatus(invocation);
    // Into a pipe, the mere passing of time is no change.
    const timeless = { ...status, pods: status.pods.map((pod) => ({ ...pod, startedAt: undefined })) };
    const picture = statusLines(redraw ? status : timeless).join("\n");
    if (picture === shown) continue;
    if (redraw) process.stdout.write("\x1b[H\x1b[2J");
    print(invocation.json ? [JSON.stringify(status)] : [...(shown && !redraw ? [""] : []), ...statusLines(status)]);
    shown = picture;
  }
  return 0;
}

export const run: Run = async (invocation) =>
  invocation.options.watch ? watch(invocation) : printStatus(await fetchStatus(invocation), invocation.json);
