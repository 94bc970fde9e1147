import { VolumeError } from "../lib/errors.ts";
import type { PluginFamily, VolumePlugin, VolumeSpec } from "./plugin.ts";
import { unsupported } from "./unsupported.ts";

/** A Kubernetes qualified name: an optional DNS subdomain and a slash, then at most 63 characters. */
const QUALIFIED_NAME = /^([a-z0-9]([-a-z0-9.]{0,251}[a-z0-9])?\/)?[A-Za-z0-9]([-\w.]{0,61}[A-Za-z0-9])?$/;

export const isQualifiedName = (name: string): boolean => QUALIFIED_NAME.test(name);

export class PluginRegistry {
  readonly #plugins = new Map<string, VolumePlugin>();
  readonly #families: PluginFamily[];

  constructor(plugins: VolumePlugin[], families: PluginFamily[] = []) {
    this.#families = families;
    for (const plugin of plugins) {
      if (!isQualifiedName(plugin.name)) throw new Error(`"${plugin.name}" is not a valid name for a volume plugin`);
      if (this.#plugins.has(plugin.name)) throw new Error(`the volume plugin ${plugin.name} is registered twice`);
      this.#plugins.set(plugin.name, plugin);
    }
  }

  /** The one plugin for a spec. Throws if there is none, or more than one. */
  forSpec(spec: VolumeSpec): VolumePlugin {
    const [plugin, ...others] = [
      ...[...this.#plugins.values()].filter((candidate) => candidate.supports(spec)),
      ...this.#families.flatMap((family) => family.forSpec(spec) ?? []),
    ];
    if (!plugin) throw unsupported(spec);
    if (others.length === 0) return plugin;
    const names = [plugin, ...others].map((it) => it.name).join(" and ");
    throw new VolumeError("AmbiguousVolume", `more than one plugin claims this volume: ${names}`);
  }

  byName(name: string): VolumePlugin | undefined {
    return this.#plugins.get(name) ?? this.#families.map((family) => family.byName(name)).find(Boolean);
  }

  all(): VolumePlugin[] {
    return [...this.#plugins.values(), ...this.#families.flatMap((family) => family.known())];
  }
}
