/** The storage side of claims: which provisioner serves a class, and growing a volume. */
import { join } from "node:path";
import { refusal, VolumeError } from "../../../lib/errors.ts";
import { type NodeFacts, type Objects, type PersistentVolume, secretValues } from "../../../lib/kubernetes/objects.ts";
import { didYouMean } from "../../../lib/text/suggest.ts";
import { capabilityOf, widestMode } from "../../../plugins/csi/capability.ts";
import type { CsiDrivers } from "../../../plugins/csi/drivers.ts";
import { type FlexDrivers, mountsDirectory } from "../../../plugins/flexvolume/drivers.ts";
import { encodeOptions, volumeOptions } from "../../../plugins/flexvolume/options.ts";
import type { Host } from "../../../plugins/host/host.ts";
import { adviceFor } from "../../../plugins/unsupported.ts";
import { LOCAL_PROVISIONER } from "../claims/binder.ts";
import type { StorageClass } from "../claims/records.ts";
import { csiProvisioner } from "./csi.ts";
import { localProvisioner, nfsProvisioner } from "./directories.ts";
import type { Provisioner } from "./provisioner.ts";

const NFS_PROVISIONER = "volumelet/nfs";

/** The volume type that each of Kubernetes's former provisioners made. */
const FORMER: Record<string, string> = {
  "aws-ebs": "awsElasticBlockStore",
  "azure-disk": "azureDisk",
  "azure-file": "azureFile",
  "gce-pd": "gcePersistentDisk",
  "portworx-volume": "portworxVolume",
  scaleio: "scaleIO",
  "vsphere-volume": "vsphereVolume",
};

export interface StorageParts {
  host: Host;
  objects: Objects;
  node: NodeFacts;
  drivers: CsiDrivers;
  flex: FlexDrivers;
}

export function provisionerFor({ provisioner, metadata }: StorageClass, parts: StorageParts): Provisioner {
  // The names of the two best-known provisioners of these kinds work too, so that their classes need no edit.
  if (provisioner === LOCAL_PROVISIONER || provisioner === "rancher.io/local-path") return localProvisioner(parts.host);
  if (provisioner === NFS_PROVISIONER || provisioner.endsWith("/nfs-subdir-external-provisioner"))
    return nfsProvisioner(parts.host);
  if (!provisioner.includes("/")) return csiProvisioner(provisioner, parts);
  const [, former] = /^kubernetes\.io\/(.*)/.exec(provisioner) ?? [];
  const advice = former
    ? ` ${adviceFor(FORMER[former] ?? former)}`
    : didYouMean(provisioner, [LOCAL_PROVISIONER, NFS_PROVISIONER]) ||
      ` Use ${LOCAL_PROVISIONER}, ${NFS_PROVISIONER} or a CSI driver.`;
  throw refusal(
    "UnsupportedProvisioner",
    `the provisioner ${provisioner} of the class "${metadata.name}" is not supported.${advice}`,
  );
}

export interface Grown {
  bytes: number;
  /** The node has yet to grow the filesystem. */
  onNodeToo: boolean;
}

export async function growStorage(
  volume: PersistentVolume,
  size: { from: number; to: number; inUse: boolean; provisioned: boolean },
  parts: StorageParts,
  signal: AbortSignal,
): Promise<Grown> {
  const { csi, flexVolume, volumeMode, accessModes = [], mountOptions = [] } = volume.spec;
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
