/** Work that only time can bring about: logs and emptyDirs that have grown too large, and images that fill the disk. */
import { statfsSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import type { ContainerState } from "../../cri/state.ts";
import { repeat } from "../../lib/async/clock.ts";
import { messageOf } from "../../lib/errors.ts";
import { units } from "../../lib/kubernetes/quantity.ts";
import { namesIn } from "../../lib/records.ts";
import type { Engine, PodContext } from "./context.ts";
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
  for (const name of old
    .sort()
    .reverse()
    .slice(config.logMaxFiles - 2))
    await host.removeTree(join(dirname(logPath), name));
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

/** Above the high threshold, removes the images that no container has, the longest unused first, down to the low one. */
async function collectImages({ config, host }: Context, { runtime: { client }, images }: Engine): Promise<void> {
  if (config.imageGcHighPercent >= 100) return;
  const [{ images: all }, { containers }, { imageFilesystems }] = await Promise.all([
    client.call("ListImages", {}),
    client.call("ListContainers", {}),
    client.call("ImageFsInfo", {}),
  ]);
  const inUse = new Set(containers.map(({ imageRef }) => imageRef));
  const isUsed = ({ id, repoDigests }: (typeof all)[number]): boolean =>
    [id, ...repoDigests].some((ref) => inUse.has(ref));
  for (const image of all)
    if (isUsed(image) || !images.lastUsed.has(image.id)) images.lastUsed.set(image.id, Date.now());
  const { blocks, bavail, bsize } = statfsSync(imageFilesystems[0]?.fsId?.mountpoint ?? config.rootDir);
  if (100 * (1 - bavail / blocks) < config.imageGcHighPercent) return;

  let excess = (blocks * (1 - config.imageGcLowPercent / 100) - bavail) * bsize;
  const idleMs = ({ id }: (typeof all)[number]): number => Date.now() - (images.lastUsed.get(id) ?? 0);
  // Older runtimes do not pin the sandbox's image, and no container names it.
  const isPause = ({ repoTags }: (typeof all)[number]): boolean => repoTags.some((tag) => /\/pause:/.test(tag));
  for (const image of all
    .filter((it) => !isUsed(it) && !it.pinned && !isPause(it))
    .sort((a, b) => idleMs(b) - idleMs(a))) {
    if (excess <= 0 || idleMs(image) < config.imageMinimumAgeMs) break;
    await client.call("RemoveImage", { image: { image: image.id } });
    host.log.info({ image: image.repoTags[0] ?? image.id }, "removed an unused image, to free disk space");
    images.lastUsed.delete(image.id);
    excess -= Number(image.size);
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
