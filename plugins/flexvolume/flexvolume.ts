import { existsSync } from "node:fs";
import { join } from "node:path";
import { VolumeError } from "../../lib/errors.ts";
import { dataOf, requireObject } from "../../lib/kubernetes/objects.ts";
import { namesIn } from "../../lib/records.ts";
import type { Host } from "../host/host.ts";
import { type PluginFamily, type SharedVolume, sourceOf, type VolumePlugin } from "../plugin.ts";
import { isBuiltIn } from "./built-in-names.ts";
import { type FlexVolume, flexCalls } from "./calls.ts";
import { DEFAULT_CAPABILITIES } from "./driver.ts";
import { type FlexDrivers, mountsDirectory } from "./drivers.ts";
import { encodeOptions, podOptions, volumeOptions } from "./options.ts";

function flexPlugin(name: string, host: Host, drivers: FlexDrivers, nodeName: string): VolumePlugin<FlexVolume> {
  const mounts = mountsDirectory(host, name);
  const shared = (volume: string): SharedVolume => ({ id: volume, attach: true, path: join(mounts, volume) });
  const assumed = { ...DEFAULT_CAPABILITIES, attach: existsSync(mounts) };
  const habit = assumed.attach ? "attaches" : "does not attach";
  const assumption = `assumed that the flexVolume driver ${name} works and ${habit}: a plan runs no driver`;
  return {
    name,
    ...flexCalls(host, () => drivers.get(name), nodeName),
    supports: (spec) => sourceOf(spec, "flexVolume")?.driver === name,
    describe(spec, pod, objects) {
      const {
        fsType = "",
        readOnly: own = false,
        secretRef,
        options: driverOptions = {},
      } = sourceOf(spec, "flexVolume") ?? {};
      if (spec.block) throw new VolumeError("VolumeModeMismatch", "a flexVolume cannot be a raw block volume");
      if (spec.persistent?.spec.mountOptions?.length)
        throw new VolumeError("InvalidVolume", "a flexVolume takes no mountOptions; give them in its options");
      const { attach, selinuxRelabel } = drivers.watching ? drivers.get(name).capabilities : assumed;
      const namespace = spec.persistent?.spec.flexVolume?.secretRef?.namespace ?? pod.metadata.namespace;
      const secret = dataOf(
        "Secret",
        secretRef?.name ? requireObject(objects, "Secret", secretRef.name, namespace) : {},
      );
      const options = encodeOptions(volumeOptions(spec));
      const readOnly = spec.readOnly || own;
      const mountOptions = encodeOptions({ ...podOptions(pod, secret), ...volumeOptions(spec) });
      const secrets = [...secret.values()].flatMap((value) => [value.toString(), value.toString("base64")]);
      return {
        config: { options, mountOptions, secrets, fsType, readOnly },
        handle: attach ? { options } : {},
        // The device goes by the volume's name alone, and two pods' inline volumes may have the same name.
        shared: attach ? { ...shared(spec.name), source: encodeOptions(driverOptions) } : undefined,
        readOnly,
        relabel: selinuxRelabel && !readOnly,
        summary: `flexVolume ${name}`,
        assumption: drivers.watching ? undefined : assumption,
      };
    },
    identify(place) {
      // Such a directory may as well be that of a plugin which an older kubelet had built in.
      if (name.startsWith("kubernetes.io/") && !drivers.isInstalled(name))
        throw new Error(`volumelet has no plugin ${name}`);
      return namesIn(mounts).includes(place.name) ? { shared: shared(place.name) } : {};
    },
    findDevices: () => namesIn(mounts).map((volume) => ({ ...shared(volume), name: volume, block: false, handle: {} })),
  };
}

/** Each driver is a plugin of its own name, so any name but a built-in plugin's may be one. */
export function flexVolumes(host: Host, drivers: FlexDrivers, nodeName: string): PluginFamily {
  const plugins = new Map<string, VolumePlugin>();
  const byName = (name: string): VolumePlugin | undefined => {
    if (isBuiltIn(name) || name.split("/").includes("..")) return undefined;
    if (!plugins.has(name)) plugins.set(name, flexPlugin(name, host, drivers, nodeName));
    return plugins.get(name);
  };
  return {
    byName,
    forSpec(spec) {
      const driver = sourceOf(spec, "flexVolume")?.driver;
      if (driver === undefined) return undefined;
      const plugin = byName(driver);
      if (plugin) return plugin;
      const cause = isBuiltIn(driver) ? "a built-in plugin has that name" : 'it contains ".."';
      throw new VolumeError("InvalidVolume", `"${driver}" cannot be the name of a flexVolume driver: ${cause}`);
    },
    known() {
      const top = join(host.layout.plugins, "kubernetes.io/flexvolume");
      const names = namesIn(top).flatMap((vendor) =>
        namesIn(join(top, vendor)).map((it) => (it === "mounts" ? vendor : `${vendor}/${it}`)),
      );
      return names.flatMap((name) => byName(name) ?? []);
    },
  };
}
