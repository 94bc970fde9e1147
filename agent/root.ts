/** Taking charge of a root directory, and the guards that come first. */
import {
  chmodSync,
  closeSync,
  constants,
  existsSync,
  ftruncateSync,
  mkdirSync,
  openSync,
  readFileSync,
  realpathSync,
  writeFileSync,
} from "node:fs";
import { connect } from "node:net";
import { basename, dirname, join } from "node:path";
import { hasCode } from "../plugins/errors.ts";
import type { Host } from "../plugins/host/host.ts";
import { flock } from "../plugins/host/libc.ts";
import { MountTable } from "../plugins/host/mount-table.ts";
import { withSocketPath } from "../plugins/host/socket-path.ts";
import type { Layout } from "../plugins/layout.ts";
import type { Config } from "./config/settings.ts";
import type { FoundPod } from "./pods/records.ts";
import { readRecord, writeRecord } from "./records.ts";

const LOCK_EXCLUSIVE_AT_ONCE = 2 | 4;

/** The mount table has no symlinks in it, so the root directory must have none either. */
export function canonical(path: string): string {
  try {
    return realpathSync.native(path);
  } catch {
    return path === "/" ? path : join(canonical(dirname(path)), basename(path));
  }
}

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

/** Keeps other agents off. The kernel lets go when the process ends, however it ends. Returns how to let go sooner. */
export function lockRoot(layout: Layout): () => void {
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
  if (!MountTable.read().holding(layout.root)?.shared) await host.makeShared(layout.root);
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

export async function rememberSettings(host: Host, config: Config): Promise<void> {
  const settings = Object.fromEntries(REMEMBERED.map((key) => [key, config[key]]));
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
    return readRecord<{ settings: Partial<Config> }>(
      layout.own("node.json"),
      ({ settings }) => typeof settings === "object",
    );
  } catch (error) {
    if (hasCode(error, "EACCES", "ENOTDIR")) return undefined;
    throw error;
  }
}
