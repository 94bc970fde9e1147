import { statfsSync } from "node:fs";
import type { Response } from "../../../cri/client.ts";
import type { Engine, PodContext } from "../context.ts";

type ListedImage = Response<"ListImages">["images"][number];

/** Above the high threshold, removes the images that no container has, the longest unused first, down to the low one. */
export async function collectImages(
  { config, host }: Pick<PodContext, "config" | "host">,
  { runtime: { client }, images }: Engine,
): Promise<void> {
  if (config.imageGcHighPercent >= 100) return;
  const [{ images: all }, { containers }, { imageFilesystems }] = await Promise.all([
    client.call("ListImages", {}),
    client.call("ListContainers", {}),
    client.call("ImageFsInfo", {}),
  ]);
  const inUse = new Set(containers.map(({ imageRef }) => imageRef));
  const isUsed = ({ id, repoDigests }: ListedImage): boolean => [id, ...repoDigests].some((ref) => inUse.has(ref));
  for (const image of all)
    if (isUsed(image) || !images.lastUsed.has(image.id)) images.lastUsed.set(image.id, Date.now());
  const { blocks, bavail, bsize } = statfsSync(imageFilesystems[0]?.fsId?.mountpoint ?? config.rootDir);
  if (100 * (1 - bavail / blocks) < config.imageGcHighPercent) return;

  let excess = (blocks * (1 - config.imageGcLowPercent / 100) - bavail) * bsize;
  const idleMs = ({ id }: ListedImage): number => Date.now() - (images.lastUsed.get(id) ?? 0);
  // Older runtimes do not pin the sandbox's image, and no container names it.
  const isPause = ({ repoTags }: ListedImage): boolean => repoTags.some((tag) => /\/pause:/.test(tag));
  const removable = all.filter((it) => !isUsed(it) && !it.pinned && !isPause(it));
  for (const image of removable.sort((a, b) => idleMs(b) - idleMs(a))) {
    if (excess <= 0 || idleMs(image) < config.imageMinimumAgeMs) break;
    await client.call("RemoveImage", { image: { image: image.id } });
    host.log.info({ image: image.repoTags[0] ?? image.id }, "removed an unused image, to free disk space");
    images.lastUsed.delete(image.id);
    excess -= Number(image.size);
  }
}
