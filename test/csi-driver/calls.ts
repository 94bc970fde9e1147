// The test driver's identity and controller services. A volume is an image file, attached as a loop device.
import { rmSync, truncateSync } from "node:fs";
import grpc from "@grpc/grpc-js";
import { run } from "../harness/util.ts";

// The numbers that the CSI spec gives to capabilities.
const CONTROLLER_SERVICE = 1;
const ACCESSIBILITY_CONSTRAINTS = 2;
const ONLINE_EXPANSION = 1;
const ABILITIES = {
  node: { stage: 1, stats: 2, expand: 3, condition: 4, multiWriter: 5, mountGroup: 6 },
  controller: { create: 1, attach: 2, clone: 7, expand: 9, multiWriter: 13 },
};

export const failure = (status, details) => Object.assign(new Error(details), { code: grpc.status[status], details });
/** A call that the spec forbids at this point. */
export const outOfOrder = (details) => Object.assign(failure("FAILED_PRECONDITION", details), { violation: true });

export function need(request, ...fields) {
  const missing = fields.find((field) => !request[field] || request[field].length === 0);
  if (missing) throw failure("INVALID_ARGUMENT", `${missing} is missing`);
}

export async function must(...command) {
  const { status, stdout, stderr } = await run(command[0], command.slice(1));
  if (status !== 0) throw failure("INTERNAL", `${command.join(" ")}: ${stderr}`);
  return stdout.trim();
}

export const abilities = (service, can) => ({
  capabilities: Object.entries(ABILITIES[service]).flatMap(([name, type]) => (can.has(name) ? { rpc: { type } } : [])),
});

export function identityCalls({ name, can }) {
  const services = [{ service: { type: CONTROLLER_SERVICE } }];
  if (can.has("topology")) services.push({ service: { type: ACCESSIBILITY_CONSTRAINTS } });
  return {
    GetPluginInfo: () => ({ name, vendorVersion: "1" }),
    GetPluginCapabilities: () => ({ capabilities: [...services, { volumeExpansion: { type: ONLINE_EXPANSION } }] }),
    Probe: () => ({}),
  };
}

export function volumeOf({ volumes }, id) {
  if (!volumes.has(id)) throw failure("NOT_FOUND", `there is no volume ${id}`);
  return volumes.get(id);
}

export async function attachDevice(volume) {
  volume.device ??= await must("losetup", "--find", "--show", volume.image);
  return volume.device;
}

export async function detachDevice(volume) {
  if (volume.device) await must("losetup", "--detach", volume.device);
  volume.device = undefined;
}

function copyImage(source, volume) {
  const script = 'sync; cp --sparse=always "$1" "$2"; truncate -s "$3" "$2"';
  return must("sh", "-c", script, "sh", source.image, volume.image, String(volume.size));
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
        if (source) await copyImage(source, volume);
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
