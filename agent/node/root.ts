/** Taking charge of a root directory, and the guards that come first. */
import {
  chmodSync,
  closeSync,
  constants,
  existsSync,
  ftruncateSync,
  lstatSync,
  mkdirSync,
  openSync,
  readFileSync,
  readlinkSync,
  writeFileSync,
} from "node:fs";
import { connect } from "node:net";
import { dirname, join } from "node:path";
import { hasCode } from "../../lib/errors.ts";
import { readRecord, writeRecord } from "../../lib/records.ts";
import { withSocketPath } from "../../lib/socket-path.ts";
import type { Host } from "../../plugins/host/host.ts";
import type { Layout } from "../../plugins/host/layout.ts";
import { flock } from "../../plugins/host/libc.ts";
import { MountTable } from "../../plugins/host/mounts/mount-table.ts";
import type { Config } from "../config/settings.ts";
import type { FoundPod } from "../pods/lifecycle/records.ts";

const LOCK_EXCLUSIVE_AT_ONCE = 2 | 4;

export function answers(socket: string): Promise<boolean> {
  const attempt = (path: string): Promise<boolean> =>
    new Promise((resolve) => {
      const connection = connect(path, () => resolve(!!connection.destroy()));
      // A full backlog still means that someone listens.
      connection.on("error", (error) => resolve(hasCode(error, "EAGAIN")));
    });
  return existsSync(socket) ? withSocketPath(socket, attempt) : Promise.resolve(false);
}

export const kubeletIsLive = (layout: Layout): Promise<boolean> =>
  answers(join(layout.root, "pod-resources/kubelet.sock"));

/** The pods that a standalone agent would take for orphans, although they are someone else's. */
export const foreignPods = (found: Map<string, FoundPod>): FoundPod[] =>
  [...found.values()].filter((pod) => pod.hasDirectory && pod.mode !== "standalone");

export async function refuseLiveKubelet(layout: Layout): Promise<void> {
  if (!(await kubeletIsLive(layout))) return;
  throw new Error(
    `a kubelet is using ${layout.root}. Stop it first, or choose another --root-dir. "volumelet plan" is safe to run beside it`,
  );
}

export function refuseForeignPods(layout: Layout, found: Map<string, FoundPod>): void {
  const { length } = foreignPods(found);
  if (length === 0) return;
  throw new Error(
    `${layout.root} holds ${length} pod${length > 1 ? "s" : ""} of a kubelet or of cluster mode. A standalone agent would remove those that no manifest names, ` +
      'with their emptyDir data. "volumelet plan" shows what would happen; give --take-over to go ahead, or choose another --root-dir',
  );
}

/** What such a link leads to is most often on a disk that has not been mounted, so it is not made. */
function refuseDanglingLink(path: string): void {
  if (existsSync(path)) return;
  if (lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink()) {
    throw new Error(`${path} is a symlink to ${readlinkSync(path)}, which does not exist. Mount its disk, or make it`);
  }
  refuseDanglingLink(dirname(path));
}

/** Keeps other agents off. The kernel lets go when the process ends, however it ends. Returns how to let go sooner. */
export function lockRoot(layout: Layout): () => void {
  for (const path of [layout.pods, layout.plugins, layout.own("volumes")]) refuseDanglingLink(path);
  mkdirSync(dirname(layout.root), { recursive: true });
  mkdirSync(layout.root, { recursive: true, mode: 0o750 });
  mkdirSync(layout.own(), { recursive: true, mode: 0o700 });
  const fd = openSync(layout.own("lock"), constants.O_CREAT | constants.O_RDWR, 0o600);
  try {
    flock(layout.root, fd, LOCK_EXCLUSIVE_AT_ONCE);
  } catch (error) {
    const holder = readFileSync(fd, "utf8").trim();
    closeSync(fd);
    throw hasCode(error, "EAGAIN")
      ? new Error(`${layout.root} is locked by another volumelet${holder && `, process ${holder}`}`)
      : error;
  }
  try {
    ftruncateSync(fd);
    writeFileSync(fd, `${process.pid}\n`);
  } catch {
    // The disk is full. The lock holds without the number.
  }
  return () => closeSync(fd);
}

export async function prepareRoot(host: Host): Promise<void> {
  const { layout } = host;
  try {
    chmodSync(layout.root, 0o750);
    for (const directory of [layout.pods, layout.plugins, layout.pluginRegistry])
      mkdirSync(directory, { recursive: true, mode: 0o750 });
  } catch (error) {
    if (!hasCode(error, "ENOSPC", "EROFS")) throw error;
  }
  // The last two may be on disks of their own.
  for (const directory of [layout.root, layout.pods, layout.plugins].map((it) => layout.resolve(it))) {
    if (!MountTable.read().holding(directory)?.shared) await host.makeShared(directory);
  }
}

/** What commands that are given only `--root-dir` need to know of the agent's settings. */
const REMEMBERED = [
  ...(["manifestPath", "kubeconfig", "nodeName", "nodeLabels", "maxPods", "runtimeEndpoint", "podLogsDir"] as const),
  ...([
    "volumePluginDir",
    "csiEndpoints",
    "controllerAttaches",
    "keepTerminatedPodVolumes",
    "allowedUnsafeSysctls",
  ] as const),
];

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
