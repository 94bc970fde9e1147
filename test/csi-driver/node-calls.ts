// The test driver's node service.
import { existsSync, mkdirSync, rmdirSync, rmSync, statfsSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { run } from "../harness/util.ts";
import { abilities, attachDevice, detachDevice, failure, must, need, outOfOrder, volumeOf } from "./calls.ts";

/** With the habit `stagingState`, this file is in the staging path. */
export const STATE_FILE = "image-meta.json";
/** With the habit `submounts`, this directory of a volume is a mount of its own. */
export const SUBMOUNT = "sub";

/** `view` is what the driver sees of the node. */
export function nodeCalls(driver, nodeId, view) {
  const { can, habits } = driver;
  const mountPointOf = (volume, staging) => (habits.has("stagingState") ? join(staging, volume.id) : staging);

  function makeDirectory(path) {
    if (!view.isMounted(path)) mkdirSync(view.reach(path), { recursive: true });
  }

  async function mountDevice(volume, { mount }, path) {
    if (!mount) return;
    if (!view.isMounted(path)) {
      const type = mount.fsType || "ext4";
      if ((await run("blkid", ["-p", volume.device])).status !== 0) await must(`mkfs.${type}`, "-q", volume.device);
      makeDirectory(path);
      await view.mount("-t", type, "-o", ["defaults", ...mount.mountFlags].join(), volume.device, path);
    }
    if (habits.has("submounts") && !view.isMounted(join(path, SUBMOUNT))) {
      makeDirectory(join(path, SUBMOUNT));
      await view.mount("-t", "tmpfs", "submount", join(path, SUBMOUNT));
    }
  }

  async function unmountAll(path) {
    if (habits.has("submounts") && view.isMounted(join(path, SUBMOUNT))) {
      // Or the unmount would reach the submount's twins, in the staging path and in other pods.
      await view.mount("--make-rslave", path);
      await view.unmount(join(path, SUBMOUNT));
    }
    await view.unmount(path);
  }

  function keepState(volume, staging) {
    makeDirectory(staging);
    volume.stateFile = view.reach(join(staging, STATE_FILE));
    writeFileSync(volume.stateFile, JSON.stringify({ device: volume.device }));
  }

  /** Without its file the driver cannot tell which device it has mapped. */
  function expectState({ stateFile }) {
    if (stateFile && !existsSync(stateFile)) throw outOfOrder("its file in the staging path has been taken away");
  }

  function dropState(volume, staging) {
    const mountPoint = view.reach(mountPointOf(volume, staging));
    if (existsSync(mountPoint)) rmdirSync(mountPoint);
    rmSync(volume.stateFile);
    volume.stateFile = undefined;
  }

  function published({ volumeId, volumePath }) {
    const volume = volumeOf(driver, volumeId);
    if (!volume.targets.has(volumePath) && volume.stagingPath !== volumePath)
      throw failure("NOT_FOUND", `it is not at ${volumePath}`);
    return volume;
  }

  async function publishInline({ targetPath: target, volumeContext: context }) {
    makeDirectory(target);
    if (!context.plain && !view.isMounted(target)) await view.mount("-t", "tmpfs", "inline", target);
    writeFileSync(view.reach(join(target, "greeting")), context.greeting ?? "");
  }

  async function publish(request) {
    const { targetPath: target, stagingTargetPath: staging, volumeCapability: use } = request;
    const volume = volumeOf(driver, request.volumeId);
    const source = mountPointOf(volume, staging);
    const isStaged = volume.stagedOn === nodeId && volume.stagingPath === staging;
    if (can.has("stage") && !(isStaged && (use.block || view.isMounted(source))))
      throw outOfOrder("it is published before it is staged");
    volume.targets.add(target);
    if (view.isMounted(target)) return;
    makeDirectory(use.block ? dirname(target) : target);
    if (use.block) writeFileSync(view.reach(target), "");
    await attachDevice(volume);
    const bind = habits.has("submounts") ? "rbind" : "bind";
    if (!use.block && !can.has("stage")) await mountDevice(volume, use, target);
    else await view.mount("-o", request.readonly ? `${bind},ro` : bind, use.block ? volume.device : source, target);
  }

  return {
    NodeGetInfo: () => ({
      nodeId,
      maxVolumesPerNode: 0,
      accessibleTopology: can.has("topology") ? { segments: { "loop.csi.test/zone": "one" } } : undefined,
    }),
    NodeGetCapabilities: () => abilities("node", can),
    async NodeStageVolume(request) {
      need(request, "volumeId", "stagingTargetPath", "volumeCapability");
      const { stagingTargetPath: staging } = request;
      const volume = volumeOf(driver, request.volumeId);
      if (can.has("attach") && volume.attachedTo !== nodeId) throw outOfOrder("it is staged before it is attached");
      if (can.has("attach") && request.publishContext.device !== volume.device)
        throw outOfOrder("the publish context is not that of the attachment");
      if ((volume.stagedOn ?? nodeId) !== nodeId) throw outOfOrder(`it is staged on ${volume.stagedOn} as well`);
      if (view.lacks(staging)) throw outOfOrder("the staging directory has not been made");
      expectState(volume);
      volume.stagedOn = nodeId;
      volume.stagingPath = staging;
      await attachDevice(volume);
      if (habits.has("stagingState")) keepState(volume, staging);
      await mountDevice(volume, request.volumeCapability, mountPointOf(volume, staging));
    },
    async NodeUnstageVolume(request) {
      need(request, "volumeId", "stagingTargetPath");
      const { stagingTargetPath: staging } = request;
      const volume = volumeOf(driver, request.volumeId);
      if (volume.stagedOn !== nodeId) return;
      if (volume.targets.size > 0) throw outOfOrder("it is unstaged while it is published");
      expectState(volume);
      await unmountAll(mountPointOf(volume, staging));
      if (volume.stateFile) dropState(volume, staging);
      if (!can.has("attach")) await detachDevice(volume);
      volume.stagedOn = undefined;
      volume.stagingPath = undefined;
    },
    async NodePublishVolume(request) {
      need(request, "volumeId", "targetPath", "volumeCapability");
      if (view.lacks(dirname(request.targetPath))) throw outOfOrder("the target's parent has not been made");
      if (request.volumeContext["csi.storage.k8s.io/ephemeral"] === "true") await publishInline(request);
      else await publish(request);
    },
    async NodeUnpublishVolume(request) {
      need(request, "volumeId", "targetPath");
      await unmountAll(request.targetPath);
      const target = view.reach(request.targetPath);
      const volume = driver.volumes.get(request.volumeId);
      volume?.targets.delete(request.targetPath);
      if (volume?.targets.size === 0 && !can.has("stage") && !can.has("attach")) await detachDevice(volume);
      if (!volume && existsSync(join(target, "greeting"))) rmSync(join(target, "greeting"));
      if (!existsSync(target)) return;
      if (statSync(target).isDirectory()) rmdirSync(target);
      else rmSync(target);
    },
    async NodeExpandVolume(request) {
      need(request, "volumeId", "volumePath");
      const volume = published(request);
      await must("losetup", "--set-capacity", volume.device);
      // Growing a mounted ext4 needs CAP_SYS_RESOURCE, which containers often lack, so only xfs is grown.
      if ((await run("blkid", ["-p", "-o", "value", "-s", "TYPE", volume.device])).stdout.trim() === "xfs")
        await view.run("xfs_growfs", request.volumePath);
      return { capacityBytes: volume.size };
    },
    NodeGetVolumeStats(request) {
      need(request, "volumeId", "volumePath");
      const { abnormal } = published(request);
      const { blocks, bfree, bsize, files, ffree } = statfsSync(view.reach(request.volumePath));
      const usage = [
        { unit: 1, total: blocks * bsize, used: (blocks - bfree) * bsize, available: bfree * bsize },
        { unit: 2, total: files, used: files - ffree, available: ffree },
      ];
      return { usage, volumeCondition: { abnormal: !!abnormal, message: abnormal ?? "fine" } };
    },
  };
}
