/** Grows the storage of a volume, whoever made it. The node grows the filesystem afterwards. */

import { join } from "node:path";
import type { V1CSIPersistentVolumeSource } from "@kubernetes/client-node";
import { refusal, VolumeError } from "../../../lib/errors.ts";
import { type PersistentVolume, secretValues } from "../../../lib/kubernetes/objects.ts";
import { capabilityOf, widestMode } from "../../../plugins/csi/capability.ts";
import { mountsDirectory } from "../../../plugins/flexvolume/drivers.ts";
import { encodeOptions, volumeOptions } from "../../../plugins/flexvolume/options.ts";
import type { StorageParts } from "./provisioner.ts";

export interface Grown {
  bytes: number;
  /** The node has yet to grow the filesystem. */
  onNodeToo: boolean;
}

export interface Growth {
  from: number;
  to: number;
  inUse: boolean;
  /** Volumelet made the volume. */
  provisioned: boolean;
}

export async function growStorage(
  volume: PersistentVolume,
  size: Growth,
  parts: StorageParts,
  signal: AbortSignal,
): Promise<Grown> {
  const { csi, flexVolume } = volume.spec;
  const { name } = volume.metadata;
  if (flexVolume) {
    const options = encodeOptions(volumeOptions({ name, persistent: volume, readOnly: false, block: false }));
    const args = [
      options,
      join(mountsDirectory(parts.host, flexVolume.driver), name),
      String(size.to),
      String(size.from),
    ];
    await parts.flex.get(flexVolume.driver).call("expandvolume", args, signal);
    return { bytes: size.to, onNodeToo: true };
  }
  // A directory has no size of its own, so there is only the figure to change.
  if (!csi) return { bytes: size.to, onNodeToo: false };
  return growCsi(volume, csi, size, parts, signal);
}

async function growCsi(
  volume: PersistentVolume,
  csi: V1CSIPersistentVolumeSource,
  size: Growth,
  parts: StorageParts,
  signal: AbortSignal,
): Promise<Grown> {
  const { volumeMode, accessModes = [], mountOptions = [] } = volume.spec;
  const controller = parts.drivers.controller(csi.driver, signal);
  // Growing only the filesystem would be recorded as the whole of the work.
  if (!controller && size.provisioned) {
    throw refusal(
      "DriverNotRegistered",
      `the controller of ${csi.driver} made the volume, and is not here to grow it. Give its socket with --csi-endpoint`,
    );
  }
  if (!controller?.info.has("EXPAND_VOLUME")) {
    if (parts.drivers.node(csi.driver, signal).info.can.has("EXPAND_VOLUME"))
      return { bytes: size.to, onNodeToo: true };
    throw refusal("ExpansionNotSupported", `${csi.driver} cannot grow volumes`);
  }
  if (size.inUse && controller.info.has("OFFLINE"))
    throw refusal("VolumeInUse", `${csi.driver} grows only volumes that no pod uses`);
  const use = {
    block: volumeMode === "Block",
    accessMode: widestMode(accessModes),
    fsType: csi.fsType ?? "",
    mountFlags: mountOptions,
  };
  const { capacityBytes, nodeExpansionRequired } = await controller.call("ControllerExpandVolume", {
    volumeId: csi.volumeHandle,
    capacityRange: { requiredBytes: size.to },
    secrets: secretValues(parts.objects, csi.controllerExpandSecretRef),
    volumeCapability: capabilityOf(use, controller.info),
  });
  const bytes = Number(capacityBytes) || size.to;
  if (bytes < size.to)
    throw new VolumeError(
      "DriverNonsense",
      `${csi.driver} grew the volume to ${bytes} bytes, and ${size.to} were asked for`,
    );
  return { bytes, onNodeToo: nodeExpansionRequired };
}
