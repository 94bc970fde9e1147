import type { Source } from "../../sources/source.ts";
import type { NodeParts } from "./parts.ts";

export interface Manifests {
  sources: Source[];
  /** Resolves when the memory of what they have read is on the disk. */
  flushed(): Promise<void>;
}

export async function configuredManifests({ config, host }: NodeParts): Promise<Manifests> {
  const { ManifestMemory } = await import("../../sources/manifests/memory.ts");
  const memory = new ManifestMemory(host);
  const sources: Source[] = [];
  if (config.manifestPath) {
    const { DirectorySource } = await import("../../sources/manifests/directory-source.ts");
    sources.push(new DirectorySource(config.manifestPath, memory, config.fileCheckMs));
  }
  if (config.manifestUrl) {
    const { UrlSource } = await import("../../sources/manifests/url-source.ts");
    sources.push(
      new UrlSource({ url: config.manifestUrl, headers: config.manifestUrlHeaders }, memory, config.httpCheckMs),
    );
  }
  return { sources, flushed: () => memory.flushed() };
}
