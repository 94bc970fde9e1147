/** Work that only time can bring about: logs and emptyDirs that have grown too large, and images that fill the disk. */
import { statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import type { ContainerState } from "../../cri/state.ts";
import { repeat } from "../../lib/async/clock.ts";
import { messageOf } from "../../lib/errors.ts";
import { units } from "../../lib/kubernetes/quantity.ts";
import { namesIn } from "../../lib/records.ts";
import type { Engine, PodContext } from "./context.ts";
import { collectImages } from "./images/collection.ts";
import type { PodManager } from "./lifecycle/manager.ts";
import type { PodWorker } from "./lifecycle/worker.ts";

/** The kubelet's paces. */
const SIZE_LIMIT_MS = 10_000;
const IMAGE_GC_MS = 5 * 60_000;

type Context = Pick<PodContext, "config" | "host" | "volumes" | "monitor">;

async function rotateLog(
  { id, logPath }: ContainerState,
  { config, host }: Context,
  { runtime }: Engine,
): Promise<void> {
  if ((statSync(logPath, { throwIfNoEntry: false })?.size ?? 0) < units(config.logMaxSize)) return;
  const old = namesIn(dirname(logPath)).filter((name) => name.startsWith(`${basename(logPath)}.`));
  // The file in use and the one about to be set aside count too.
  const surplus = old
    .sort()
    .reverse()
    .slice(config.logMaxFiles - 2);
  for (const name of surplus) await host.removeTree(join(dirname(logPath), name));
  const aside = `${logPath}.${new Date().toISOString().slice(0, 19).replace(/[-:]/g, "").replace("T", "-")}`;
  await host.move(logPath, aside);
  await runtime.client.call("ReopenContainerLog", { containerId: id }).catch(async (error) => {
    await host.move(aside, logPath);
    throw error;
  });
}

async function enforceSizeLimits(worker: PodWorker, { volumes, monitor }: Context): Promise<void> {
  for (const { name, emptyDir } of worker.wanted ? (worker.pod?.spec.volumes ?? []) : []) {
    // A tmpfs holds its limit by itself.
    const mount = emptyDir?.sizeLimit && !emptyDir.medium ? volumes.mountedVolumes(worker.uid).get(name) : undefined;
    const limit = units(emptyDir?.sizeLimit ?? "0");
    if (!mount || limit === 0) continue;
    await monitor.measure([mount], { maxAgeMs: 0, waitMs: SIZE_LIMIT_MS });
    if ((monitor.measurementOf(mount)?.usedBytes ?? 0) > limit) {
      await worker.evict("Evicted", `Usage of EmptyDir volume "${name}" exceeds the limit "${emptyDir?.sizeLimit}".`);
    }
  }
}

export function startHousekeeping(
  context: Context,
  pods: PodManager,
  engine: Engine | undefined,
  signal: AbortSignal,
): void {
  const { config, host } = context;
  const every = async (ms: number, what: string, jobs: () => (() => Promise<void>)[]): Promise<void> => {
    let said: string | undefined;
    await repeat(ms, signal, async () => {
      for (const job of jobs()) {
        await job().catch((error) => {
          if (messageOf(error) !== said && !signal.aborted)
            host.log.warn({ error: messageOf(error) }, `${what} failed`);
          said = messageOf(error);
        });
      }
    });
  };
  void every(Math.min(SIZE_LIMIT_MS, config.volumeStatsMs), "checking a sizeLimit", () =>
    pods.workers.map((worker) => () => enforceSizeLimits(worker, context)),
  );
  if (!engine) return;
  const running = (): ContainerState[] =>
    pods.workers
      .flatMap((worker) => worker.containers?.state.containers ?? [])
      .filter(({ state }) => state === "running");
  // Names have whole seconds in them, so no more often than that.
  void every(Math.max(config.logMonitorMs, 1000), "rotating a log", () =>
    running().map((run) => () => rotateLog(run, context, engine)),
  );
  void every(Math.min(IMAGE_GC_MS, Math.max(config.imageMinimumAgeMs, 1000)), "collecting images", () => [
    () => collectImages(context, engine),
  ]);
}
