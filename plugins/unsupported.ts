import { VolumeError } from "../lib/errors.ts";
import type { VolumeSpec } from "./plugin.ts";

/** The volume types of the Kubernetes API that have no plugin, with the CSI driver that took each one's place. */
export const REPLACED_TYPES: Record<string, string | undefined> = {
  awsElasticBlockStore: "ebs.csi.aws.com",
  azureDisk: "disk.csi.azure.com",
  azureFile: "file.csi.azure.com",
  cephfs: "cephfs.csi.ceph.com",
  cinder: "cinder.csi.openstack.org",
  fc: undefined,
  flocker: undefined,
  gcePersistentDisk: "pd.csi.storage.gke.io",
  gitRepo: undefined,
  glusterfs: undefined,
  iscsi: "iscsi.csi.k8s.io",
  photonPersistentDisk: undefined,
  portworxVolume: "pxd.portworx.com",
  quobyte: "csi.quobyte.com",
  rbd: "rbd.csi.ceph.com",
  scaleIO: "csi-vxflexos.dellemc.com",
  storageos: "csi.storageos.com",
  vsphereVolume: "csi.vsphere.vmware.com",
};

const ADVICE: Record<string, string> = {
  fc: "Use the CSI driver of the storage's vendor, or a local volume on the device.",
  gitRepo: "Clone the repository into an emptyDir with an init container.",
};

const OTHER_TYPES = ["csi", "emptyDir", "ephemeral", "flexVolume", "hostPath", "image", "local", "nfs"];
const API_TYPES = ["configMap", "downwardAPI", "persistentVolumeClaim", "projected", "secret"];
const ALL_TYPES = new Set([...Object.keys(REPLACED_TYPES), ...OTHER_TYPES, ...API_TYPES]);

/** The volume sources that a pod's volume or a PersistentVolume's spec sets. A valid one has at most one. */
export function typesOf(volume: object): string[] {
  return Object.entries(volume).flatMap(([key, value]) => (ALL_TYPES.has(key) && value ? [key] : []));
}

export function adviceFor(type: string): string {
  const driver = REPLACED_TYPES[type];
  return driver ? `Use the CSI driver ${driver}, which replaced it.` : (ADVICE[type] ?? "No CSI driver replaced it.");
}

export function unsupported(spec: VolumeSpec): VolumeError {
  const [type = "none"] = typesOf(spec.inline ?? spec.persistent?.spec ?? {});

  const where = spec.persistent ? ` (of PersistentVolume "${spec.name}")` : "";
  return new VolumeError(
    "UnsupportedVolumeType",
    `the volume type ${type}${where} is not supported. ${adviceFor(type)}`,
  );
}
