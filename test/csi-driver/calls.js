// What the test driver does for each call. A volume is an image file, attached as a loop device.
import {
  existsSync,
  mkdirSync,
  readFileSync,
  rmdirSync,
  rmSync,
  statfsSync,
  statSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import grpc from "@grpc/grpc-js";
import { run } from "../harness/util.js";

const ABILITIES = {
  node: { stage: 1, stats: 2, expand: 3, condition: 4, multiWriter: 5, mountGroup: 6 },
  controller: { create: 1, attach: 2, clone: 7, expand: 9, multiWriter: 13 },
};

export const failure = (status, details) => Object.assign(new Error(details), { code: grpc.status[status], details });
/** A call that the spec forbids at this point. */
const outOfOrder = (details) => Object.assign(failure("FAILED_PRECONDITION", details), { violation: true });

function need(request, ...fields) {
  const missing = fields.find((field) => !request[field] || request[field].length === 0);
  if (missing) throw failure("INVALID_ARGUMENT", `${missing} is missing`);
}

async function must(...command) {
  const { status, stdout, stderr } = await run(command[0], command.slice(1));
  if (status !== 0) throw failure("INTERNAL", `${command.join(" ")}: ${stderr}`);
  return stdout.trim();
}

const abilities = (service, can) => ({
  capabilities: Object.entries(ABILITIES[service]).flatMap(([name, type]) => (can.has(name) ? { rpc: { type } } : [])),
});

export function identityCalls({ name, can }) {
  const services = [{ service: { type: 1 } }, ...(can.has("topology") ? [{ service: { type: 2 } }] : [])];
  return {
    GetPluginInfo: () => ({ name, vendorVersion: "1" }),
    GetPluginCapabilities: () => ({ capabilities: [...services, { volumeExpansion: { type: 1 } }] }),
    Probe: () => ({}),
  };
}

function volumeOf({ volumes }, id) {
  if (!volumes.has(id)) throw failure("NOT_FOUND", `there is no volume ${id}`);
  return volumes.get(id);
}

async function attachDevice(volume) {
  volume.device ??= await must("losetup", "--find", "--show", volume.image);
  return volume.device;
}

async function detachDevice(volume) {
  if (volume.device) await must("losetup", "--detach", volume.device);
  volume.device = undefined;
}

export function controllerCalls(driver) {
  const { volumes, can } = driver;
  return {
    ControllerGetCapabilities: () => abilities("controller", can),
    async CreateVolume(request) {
      need(request, "name", "volumeCapabilities");
      const {
        name,
        capacityRange,
        volumeContentSource: contentSource,
        parameters,
        accessibilityRequirements,
      } = request;
      const size = capacityRange?.requiredBytes || 16 << 20;
      const source = contentSource && volumeOf(driver, contentSource.volume?.volumeId);
      let volume = [...volumes.values()].find((it) => it.name === name);
      if (volume && volume.size !== size) throw failure("ALREADY_EXISTS", "it exists with another size");
      if (!volume) {
        volume = driver.addVolume(`vol-${++driver.serial}`, size, name);
        if (source)
          await must(
            "sh",
            "-c",
            'sync; cp --sparse=always "$1" "$2"; truncate -s "$3" "$2"',
            "sh",
            source.image,
            volume.image,
            String(size),
          );
      }
      return {
        volume: {
          volumeId: volume.id,
          capacityBytes: size,
          volumeContext: parameters,
          contentSource,
          accessibleTopology: accessibilityRequirements?.preferred,
        },
      };
    },
    DeleteVolume(request) {
      need(request, "volumeId");
      const volume = volumes.get(request.volumeId);
      if (volume?.device) throw outOfOrder("it is deleted while it is attached");
      if (volume) rmSync(volume.image);
      volumes.delete(request.volumeId);
    },
    ValidateVolumeCapabilities(request) {
      need(request, "volumeId", "volumeCapabilities");
      volumeOf(driver, request.volumeId);
      return { confirmed: { volumeCapabilities: request.volumeCapabilities } };
    },
    async ControllerPublishVolume(request) {
      need(request, "volumeId", "nodeId", "volumeCapability");
      const volume = volumeOf(driver, request.volumeId);
      if (!driver.nodes.has(request.nodeId)) throw failure("NOT_FOUND", `there is no node ${request.nodeId}`);
      if ((volume.attachedTo ?? request.nodeId) !== request.nodeId)
        throw outOfOrder(`it is attached to ${volume.attachedTo}`);
      volume.attachedTo = request.nodeId;
      return { publishContext: { device: await attachDevice(volume) } };
    },
    async ControllerUnpublishVolume(request) {
      need(request, "volumeId");
      const volume = volumes.get(request.volumeId);
      if (!volume || (request.nodeId && request.nodeId !== volume.attachedTo)) return;
      if (volume.stagedOn) throw outOfOrder("it is detached while it is staged");
      await detachDevice(volume);
      volume.attachedTo = undefined;
    },
    ControllerExpandVolume(request) {
      need(request, "volumeId", "capacityRange");
      const volume = volumeOf(driver, request.volumeId);
      volume.size = Math.max(volume.size, request.capacityRange.requiredBytes);
      truncateSync(volume.image, volume.size);
      return { capacityBytes: volume.size, nodeExpansionRequired: true };
    },
  };
}

/** `pid` is a process in the node's mount namespace, if that is not this one. */
export function nodeCalls(driver, nodeId, pid) {
  const { can } = driver;
  const onNode = (...command) => must(...(pid ? ["nsenter", `--target=${pid}`, "--mount"] : []), ...command);
  const isMounted = (path) => readFileSync(`/proc/${pid ?? "self"}/mountinfo`, "utf8").includes(` ${path} `);
  const unmount = async (path) => isMounted(path) && onNode("umount", "--no-canonicalize", path);

  async function mountDevice(volume, { mount }, path) {
    if (!mount || isMounted(path)) return;
    const type = mount.fsType || "ext4";
    if ((await run("blkid", ["-p", volume.device])).status !== 0) await must(`mkfs.${type}`, "-q", volume.device);
    await onNode("mount", "-t", type, "-o", ["defaults", ...mount.mountFlags].join(), volume.device, path);
  }

  function published({ volumeId, volumePath }) {
    const volume = volumeOf(driver, volumeId);
    if (!volume.targets.has(volumePath) && volume.stagingPath !== volumePath)
      throw failure("NOT_FOUND", `it is not at ${volumePath}`);
    return volume;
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
      const volume = volumeOf(driver, request.volumeId);
      if (can.has("attach") && volume.attachedTo !== nodeId) throw outOfOrder("it is staged before it is attached");
      if (can.has("attach") && request.publishContext.device !== volume.device)
        throw outOfOrder("the publish context is not that of the attachment");
      if ((volume.stagedOn ?? nodeId) !== nodeId) throw outOfOrder(`it is staged on ${volume.stagedOn} as well`);
      if (!isMounted(request.stagingTargetPath) && !existsSync(request.stagingTargetPath))
        throw outOfOrder("the staging directory has not been made");
      Object.assign(volume, { stagedOn: nodeId, stagingPath: request.stagingTargetPath });
      await attachDevice(volume);
      await mountDevice(volume, request.volumeCapability, request.stagingTargetPath);
    },
    async NodeUnstageVolume(request) {
      need(request, "volumeId", "stagingTargetPath");
      const volume = volumeOf(driver, request.volumeId);
      if (volume.stagedOn !== nodeId) return;
      if (volume.targets.size > 0) throw outOfOrder("it is unstaged while it is published");
      await unmount(request.stagingTargetPath);
      if (!can.has("attach")) await detachDevice(volume);
      Object.assign(volume, { stagedOn: undefined, stagingPath: undefined });
    },
    async NodePublishVolume(request) {
      need(request, "volumeId", "targetPath", "volumeCapability");
      const { targetPath: target, stagingTargetPath: staging, volumeCapability: use, volumeContext: context } = request;
      if (!existsSync(dirname(target))) throw outOfOrder("the target's parent has not been made");
      if (context["csi.storage.k8s.io/ephemeral"] === "true") {
        if (!isMounted(target)) mkdirSync(target, { recursive: true });
        if (!context.plain && !isMounted(target)) await onNode("mount", "-t", "tmpfs", "inline", target);
        return onNode("sh", "-c", 'printf %s "$2" > "$1/greeting"', "sh", target, context.greeting ?? "").then(
          () => ({}),
        );
      }
      const volume = volumeOf(driver, request.volumeId);
      if (
        can.has("stage") &&
        (volume.stagedOn !== nodeId || volume.stagingPath !== staging || (use.mount && !isMounted(staging)))
      )
        throw outOfOrder("it is published before it is staged");
      volume.targets.add(target);
      if (isMounted(target)) return {};
      if (use.block) writeFileSync(target, "");
      else mkdirSync(target, { recursive: true });
      await attachDevice(volume);
      if (!use.block && !can.has("stage")) await mountDevice(volume, use, target);
      else
        await onNode("mount", "-o", request.readonly ? "bind,ro" : "bind", use.block ? volume.device : staging, target);
      return {};
    },
    async NodeUnpublishVolume(request) {
      need(request, "volumeId", "targetPath");
      const { targetPath: target, volumeId } = request;
      await unmount(target);
      const volume = driver.volumes.get(volumeId);
      volume?.targets.delete(target);
      if (volume?.targets.size === 0 && !can.has("stage") && !can.has("attach")) await detachDevice(volume);
      if (!volume && existsSync(join(target, "greeting"))) rmSync(join(target, "greeting"));
      if (existsSync(target)) (statSync(target).isDirectory() ? rmdirSync : rmSync)(target);
    },
    async NodeExpandVolume(request) {
      need(request, "volumeId", "volumePath");
      const volume = published(request);
      await must("losetup", "--set-capacity", volume.device);
      // Growing a mounted ext4 needs CAP_SYS_RESOURCE, which containers often lack, so only xfs is grown.
      if ((await run("blkid", ["-p", "-o", "value", "-s", "TYPE", volume.device])).stdout.trim() === "xfs")
        await onNode("xfs_growfs", request.volumePath);
      return { capacityBytes: volume.size };
    },
    NodeGetVolumeStats(request) {
      need(request, "volumeId", "volumePath");
      const { abnormal } = published(request);
      const { blocks, bfree, bsize, files, ffree } = statfsSync(
        join(pid ? `/proc/${pid}/root` : "/", request.volumePath),
      );
      const usage = [
        { unit: 1, total: blocks * bsize, used: (blocks - bfree) * bsize, available: bfree * bsize },
        { unit: 2, total: files, used: files - ffree, available: ffree },
      ];
      return { usage, volumeCondition: { abnormal: !!abnormal, message: abnormal ?? "fine" } };
    },
  };
}
