/** The node service's verbs, each with the directories and files that the CSI spec leaves to the agent. */
import { dirname, join } from "node:path";
import { VolumeError } from "../../lib/errors.ts";
import { releaseDeviceLock } from "../host/disks/loop.ts";
import type { Host } from "../host/host.ts";
import { expectUnmounted, nothingPublished, removeIfUnused } from "../host/mounts/driver-mounts.ts";
import { isMountedInAnyNamespace } from "../host/mounts/other-namespaces.ts";
import type { DeviceRef, DeviceRequest, MountRef, MountRequest, VolumeStats } from "../plugin.ts";
import { publishContextOf } from "./attacher.ts";
import { capabilityOf } from "./capability.ts";
import type { CsiVolume } from "./describe.ts";
import type { NodeService, Response } from "./driver.ts";
import type { CsiDrivers } from "./drivers.ts";
import { settingUp, tearingDown } from "./outcomes.ts";
import { attachmentName, type CsiPaths, formatVolumeData, VOLUME_DATA, type VolumeData } from "./paths.ts";

/** Statistics take the volume's one turn, so they must not keep it long. */
const STATS_MS = 5000;

const stagingPathOf = ({ can }: NodeService, device: DeviceRef | undefined): string | undefined =>
  can.has("STAGE_UNSTAGE_VOLUME") ? device?.path : "";

function statsOf({ usage, volumeCondition }: Response<"NodeGetVolumeStats">): VolumeStats {
  const stats: VolumeStats = {};
  const bytes = usage.find(({ unit }) => unit === "BYTES");
  if (bytes) {
    stats.capacityBytes = Number(bytes.total);
    stats.availableBytes = Number(bytes.available);
    stats.usedBytes = Number(bytes.used);
  }
  const inodes = usage.find(({ unit }) => unit === "INODES");
  if (inodes) {
    stats.inodes = Number(inodes.total);
    stats.inodesFree = Number(inodes.available);
    stats.inodesUsed = Number(inodes.used);
  }
  if (volumeCondition?.abnormal) stats.abnormal = volumeCondition.message || "abnormal";
  return stats;
}

export class NodeCalls {
  readonly #host: Host;
  readonly #drivers: CsiDrivers;
  readonly #paths: CsiPaths;
  readonly #nodeName: string;

  constructor(host: Host, drivers: CsiDrivers, paths: CsiPaths, nodeName: string) {
    this.#host = host;
    this.#drivers = drivers;
    this.#paths = paths;
    this.#nodeName = nodeName;
  }

  #save(path: string, { driver, id }: CsiVolume, more: Partial<VolumeData> = {}): Promise<void> {
    const data = formatVolumeData({ driverName: driver, volumeHandle: id, ...more });
    // Not synced: the agent's own record, which says the same, has been.
    return this.#host.writeFile({ path, data, mode: 0o644 });
  }

  /** What the kubelet's file says besides, of a published or a raw block volume. */
  #namesOf({ driver, id }: CsiVolume, name: string): Partial<VolumeData> {
    return { specVolID: name, nodeName: this.#nodeName, attachmentID: attachmentName(id, driver, this.#nodeName) };
  }

  /** NodeStageVolume: once for the node, before any NodePublishVolume. The agent makes the staging directory. */
  async stage(request: DeviceRequest<CsiVolume>, signal: AbortSignal): Promise<void> {
    const { config, path = "", name, attachment, group } = request;
    const { info, call } = this.#drivers.node(config.driver, signal);
    const host = this.#host;
    const stages = info.can.has("STAGE_UNSTAGE_VOLUME");
    const data = this.#stagingData(request);
    // A refusal says nothing about what an earlier call did.
    const isFirst = stages && (await host.kindOf(data)) === "none";
    if (config.block) await this.#save(data, config, this.#namesOf(config, name));
    if (!stages) return;
    if (!config.block) await this.#save(data, config);
    await host.makeDirectory(path);
    const staging = call("NodeStageVolume", {
      volumeId: config.id,
      publishContext: publishContextOf(attachment),
      stagingTargetPath: path,
      volumeCapability: capabilityOf(config, info.can, group),
      secrets: config.secrets.stage,
      volumeContext: config.context,
    });
    await settingUp(staging, async () => {
      if (!isFirst || !(await removeIfUnused(this.#host, path))) return false;
      await this.#removeStaging(request);
      return true;
    });
  }

  /** NodeUnstageVolume: after every NodeUnpublishVolume has succeeded. */
  async unstage(device: DeviceRef, signal: AbortSignal): Promise<void> {
    const { handle, path = "" } = device;
    const { info, call } = this.#drivers.node(handle.driver ?? "", signal);
    // What is there was staged by the driver, even if the version that runs now does not say that it stages.
    if (info.can.has("STAGE_UNSTAGE_VOLUME") || !(await removeIfUnused(this.#host, path))) {
      const filesOf = device.isMount ? "a persistent volume" : "the driver";
      await tearingDown(
        this.#host,
        { path, filesOf },
        call("NodeUnstageVolume", { volumeId: handle.id, stagingTargetPath: path }),
      );
      await expectUnmounted(this.#host, path, "the driver reported that NodeUnstageVolume is done");
    }
    await this.#removeStaging(device);
  }

  #stagingData({ path = "", block, name }: DeviceRef): string {
    return block ? this.#paths.blockData(name) : join(dirname(path), VOLUME_DATA);
  }

  async #removeStaging(device: DeviceRef): Promise<void> {
    const { path = "", block, name } = device;
    const host = this.#host;
    const { blocks } = this.#paths;
    await host.removeMountPoint(path);
    const data = this.#stagingData(device);
    await host.removeTree(data);
    const directories = block
      ? [dirname(data), join(blocks, name, "dev"), join(blocks, name), join(blocks, "publish", name)]
      : [dirname(path)];
    for (const directory of directories) await host.removeIfEmpty(directory);
  }

  /** NodePublishVolume: once for each pod. The agent makes the target's parent, and the driver the target. */
  async publish(request: MountRequest<CsiVolume>, tokens: Record<string, string>, signal: AbortSignal): Promise<void> {
    const { config, path, directory, device, ownership, refresh } = request;
    const host = this.#host;
    const { info, call } = this.#drivers.node(config.driver, signal);
    const isFirst = !refresh && (await host.kindOf(directory)) === "none";
    if (!refresh) await this.#prepareTarget(request);
    const publishing = call("NodePublishVolume", {
      volumeId: config.id,
      publishContext: publishContextOf(device?.attachment),
      stagingTargetPath: stagingPathOf(info, device),
      targetPath: path,
      volumeCapability: capabilityOf(config, info.can, ownership?.group),
      readonly: config.readOnly,
      secrets: config.secrets.publish,
      volumeContext: { ...config.context, ...config.podContext, ...tokens },
    });
    if (refresh) {
      await publishing;
      return;
    }
    await settingUp(publishing, async () => {
      if (!isFirst || (await host.kindOf(path)) !== "none") return false;
      if (!config.block) await host.removeTree(join(directory, VOLUME_DATA));
      return host.removeIfEmpty(directory);
    });

    if (config.block) await this.#mapDevice(request);
    else await this.#expectTarget(config, path);
    if (config.ownable && !info.can.has("VOLUME_MOUNT_GROUP")) await host.setOwnership(path, ownership);
  }

  async #prepareTarget({ config, path, directory, name }: MountRequest<CsiVolume>): Promise<void> {
    await this.#host.makeDirectory(dirname(path));
    // The link comes first, since it is what tells a kubelet's next start of the volume.
    if (config.block) return this.#host.link(directory, path);
    const volumeLifecycleMode = config.inline ? "Ephemeral" : "Persistent";
    await this.#save(join(directory, VOLUME_DATA), config, { ...this.#namesOf(config, name), volumeLifecycleMode });
  }

  async #mapDevice({ config, path, name, podUid }: MountRequest<CsiVolume>): Promise<void> {
    const host = this.#host;
    if ((await host.typeOf(path)) !== "block device")
      throw new VolumeError("DriverNonsense", `${config.driver} published no block device at ${path}`);
    const map = this.#paths.blockMap(name, podUid);
    await host.makeDirectory(dirname(map));
    await host.unmountAll(map);
    await host.touch(map, 0o640);
    await host.bind({ from: path, at: map, options: [] });
  }

  /** The runtime would make a missing target, on the node's own disk. */
  async #expectTarget({ driver, inline }: CsiVolume, path: string): Promise<void> {
    const kind = await this.#host.kindOf(path);
    if (kind === "none") throw nothingPublished(driver, path);
    if (kind !== "directory" || inline) return;
    // The kubelet starts the pod on a bare directory, and some drivers mean it. One whose mount did not arrive does not.
    if (await isMountedInAnyNamespace(path)) {
      const advice = "Give the driver the root directory with mountPropagation: Bidirectional";
      throw new VolumeError("NothingPublished", `${driver} mounted ${path} in its own namespace only. ${advice}`);
    }
    const message = `${driver} mounted nothing on ${path}, so what the pod writes there goes to the node's own disk`;
    this.#host.note(path, { reason: "NothingMounted", message });
  }

  /** NodeUnpublishVolume. */
  async unpublish(ref: MountRef, signal: AbortSignal): Promise<void> {
    const { handle, path, directory, block, name, podUid } = ref;
    const { call } = this.#drivers.node(handle.driver ?? "", signal);
    if (block) {
      await releaseDeviceLock(this.#host, this.#paths.blockMap(name, podUid), signal);
      await this.#host.unmount(this.#paths.blockMap(name, podUid));
    }
    const filesOf = handle.inline ? "an inline volume" : "a persistent volume";
    await tearingDown(
      this.#host,
      { path, filesOf },
      call("NodeUnpublishVolume", { volumeId: handle.id, targetPath: path }),
    );
    // A driver may have mounts beside the target too.
    await expectUnmounted(this.#host, block ? path : directory, "the driver reported that NodeUnpublishVolume is done");
    await this.#removeTarget(ref);
  }

  async #removeTarget({ handle, path, directory, block }: MountRef): Promise<void> {
    const host = this.#host;
    // Files that an inline volume leaves are the pod's own, and may be secrets.
    if (handle.inline) await host.removeTree(path);
    else await host.removeMountPoint(path);
    if (!block) await host.removeTree(join(directory, VOLUME_DATA));
    await host.removeMountPoint(directory);
  }

  /** NodeExpandVolume: after the storage has grown, on a volume that is published. */
  async expand({ config, path, device }: MountRequest<CsiVolume>, bytes: number, signal: AbortSignal): Promise<void> {
    const { info, call } = this.#drivers.node(config.driver, signal);
    if (!info.can.has("EXPAND_VOLUME")) return;
    if (config.secrets.expand instanceof Error) throw config.secrets.expand;
    await call("NodeExpandVolume", {
      volumeId: config.id,
      volumePath: path,
      capacityRange: { requiredBytes: bytes },
      stagingTargetPath: stagingPathOf(info, device),
      volumeCapability: capabilityOf(config, info.can),
      secrets: config.secrets.expand,
    });
  }

  /** NodeGetVolumeStats. For a driver without it, the filesystem is asked. */
  async stats({ handle, path, block, device }: MountRef, signal: AbortSignal): Promise<VolumeStats> {
    const { info, call } = this.#drivers.node(handle.driver ?? "", signal);
    if (!info.can.has("GET_VOLUME_STATS"))
      return !block && (await this.#host.isMountPoint(path)) ? this.#host.usage(path, "filesystem") : {};
    const request = { volumeId: handle.id, volumePath: path, stagingTargetPath: stagingPathOf(info, device) };
    return statsOf(await call("NodeGetVolumeStats", request, STATS_MS));
  }
}
