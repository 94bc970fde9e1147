import { dirname, join } from "node:path";
import { refusal } from "../lib/errors.ts";
import { namesIn } from "../lib/records.ts";
import { formatAndMount } from "./host/disks/block-device.ts";
import { releaseDeviceLock } from "./host/disks/loop.ts";
import type { Host } from "./host/host.ts";
import { isBindOption } from "./host/mounts/mount-flags.ts";
import type { SharedVolume, VolumePlugin } from "./plugin.ts";

interface Local {
  path: string;
  fsType: string;
  options: string[];
  readOnly: boolean;
  block: boolean;
}

export const LOCAL = "kubernetes.io/local-volume";

/** Names the storage at `path` in a way that outlasts a move of the root, which takes provisioned directories along. */
export function sourceName(volume: string, path: string): string {
  const provisioned = `volumelet/volumes/${volume}`;
  return path.endsWith(`/${provisioned}`) ? provisioned : path;
}

/**
 * A directory or a block device of this node. Which of the two it is shows only on the machine, so both have a
 * `mountDevice` step; for a directory it only checks.
 */
export function local(host: Host): VolumePlugin<Local> {
  const mounts = join(host.layout.plugins, "kubernetes.io/local-volume/mounts");
  const maps = join(host.layout.plugins, "kubernetes.io~local-volume/volumeDevices");
  const shared = ({ name, block }: { name: string; block: boolean }): SharedVolume => ({
    id: name,
    attach: false,
    path: join(block ? maps : mounts, name),
  });

  async function typeOf({ path, block }: Local): Promise<"directory" | "block device"> {
    const type = await host.typeOf(path);
    if (!type) throw refusal("LocalPathNotFound", `the local volume's path "${path}" does not exist`);
    if (type === "block device" || (type === "directory" && !block)) return type;
    throw refusal("LocalPathInvalid", `${path} is a ${type}, not a ${block ? "" : "directory or a "}block device`);
  }

  const wasMountPoint = (name: string): string => host.layout.own("local-mount-points", name);

  /** A disk that did not come back after a reboot leaves an empty directory, which must not pass for the volume. */
  async function expectSameFooting(name: string, path: string): Promise<void> {
    if (path !== "/" && (await host.isMountPoint(path)))
      return host.writeFile({ path: wasMountPoint(name), data: "", durable: true });
    if ((await host.kindOf(wasMountPoint(name))) === "none") return;
    throw refusal(
      "MountVanished",
      `${path} was a mount point and is none now. Mount its disk, or else remove ${wasMountPoint(name)}`,
    );
  }

  /** A raw block volume is a link in its pod's directory, and a bind by which the kubelet counts its users. */
  async function mapDevice(device: string, link: string, map: string): Promise<undefined> {
    await host.makeDirectory(dirname(map));
    await host.link(link, await host.realPath(device));
    if ((await host.kindOf(map)) === "none") await host.touch(map, 0o640);
    await host.bind({ from: device, at: map, options: [] });
  }

  return {
    name: LOCAL,
    supports: (spec) => spec.persistent?.spec.local !== undefined,
    describe({ name, persistent, readOnly, block }) {
      const { path = "", fsType = "" } = persistent?.spec.local ?? {};
      // One entry may hold several, as on mount's command line. A comma between quotes belongs to a value.
      const options = (persistent?.spec.mountOptions ?? []).flatMap((it) => it.match(/(?:"[^"]*"|[^,])+/g) ?? []);
      return {
        config: { path, fsType, options, readOnly, block },
        shared: { ...shared({ name, block }), source: sourceName(name, path) },
        readOnly,
        relabel: !readOnly,
        summary: `local ${path}`,
      };
    },
    async check(config) {
      const formats = (await typeOf(config)) === "block device" && !config.block;
      return formats ? `${config.path} is formatted first if it is blank` : undefined;
    },
    async mountDevice({ config, name, path: at = "" }, signal) {
      const type = await typeOf(config);
      if (type === "directory") await expectSameFooting(name, await host.realPath(config.path));
      if (type === "directory" || config.block) return;
      const request = { type: config.fsType, from: config.path, at, options: config.options };
      await formatAndMount(host, request, { mayWrite: !config.readOnly }, signal);
    },
    async unmountDevice({ name, path = "" }) {
      await host.unmount(path);
      await host.removeIfEmpty(wasMountPoint(name));
    },
    async mount({ config, name, directory, device, podUid, ownership, otherPods }) {
      const type = await typeOf(config);
      const devicePath = device?.path ?? "";
      if (config.block) return mapDevice(config.path, directory, join(devicePath, podUid));
      if (type === "directory") await expectSameFooting(name, await host.realPath(config.path));
      else if (!(await host.isMountPoint(devicePath))) {
        throw refusal("DeviceNotMounted", `${config.path} is no longer mounted at ${devicePath}`);
      }
      const ignored = type === "directory" ? config.options.filter((option) => !isBindOption(option)) : [];
      if (ignored.length > 0) {
        const message = `${config.path} is a directory, which cannot have these mountOptions: ${ignored.join(", ")}`;
        host.note(directory, { reason: "MountOptionsIgnored", message });
      }
      await host.makeDirectory(directory);
      const options = config.readOnly ? [...config.options, "ro"] : config.options;
      await host.bind({ from: type === "directory" ? config.path : devicePath, at: directory, options });
      // As the kubelet does: a later pod must not take the files away from one that is using them.
      if (!config.readOnly && otherPods === 0) await host.setOwnership(directory, ownership);
      return undefined;
    },
    async unmount({ directory, block, name, podUid }, signal) {
      if (block) {
        await releaseDeviceLock(host, join(maps, name, podUid), signal);
        await host.unmount(join(maps, name, podUid));
      }
      await host.unmount(directory);
    },
    identify: (place) => ({ shared: shared(place) }),
    findDevices: () =>
      [mounts, maps].flatMap((parent) =>
        namesIn(parent).map((name) => {
          const path = join(parent, name);
          return { id: name, name, path, block: parent === maps, handle: {}, attach: false };
        }),
      ),
    async stats({ path, block, name }) {
      // A directory that volumelet provisioned shares its disk with everything else.
      const provisioned = (await host.kindOf(host.layout.own("volumes", name))) === "directory";
      return block ? {} : host.usage(path, provisioned ? "directory" : "filesystem");
    },
  };
}
