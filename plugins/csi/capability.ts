import type { VolumeCapability } from "./generated/csi/v1/VolumeCapability.ts";

/** How a volume is to be used. */
export interface Use {
  block: boolean;
  /** Kubernetes's name for it. */
  accessMode: string;
  fsType: string;
  mountFlags: string[];
}

type Mode = NonNullable<VolumeCapability["accessMode"]>["mode"];

/** Only a driver with SINGLE_NODE_MULTI_WRITER knows the two modes that tell one pod from one node. */
function modeOf(accessMode: string, can: Set<string>): Mode {
  if (accessMode === "ReadOnlyMany") return "MULTI_NODE_READER_ONLY";
  if (accessMode === "ReadWriteMany") return "MULTI_NODE_MULTI_WRITER";
  if (!can.has("SINGLE_NODE_MULTI_WRITER")) return "SINGLE_NODE_WRITER";
  return accessMode === "ReadWriteOncePod" ? "SINGLE_NODE_SINGLE_WRITER" : "SINGLE_NODE_MULTI_WRITER";
}

/** The one access mode that a controller is told of a volume that has several. */
export function widestMode(accessModes: string[]): string {
  return accessModes.includes("ReadWriteMany")
    ? "ReadWriteMany"
    : (accessModes.find((mode) => mode !== "ReadOnlyMany") ?? "ReadOnlyMany");
}

/** `group` is the pod's `fsGroup`. It is passed on only to a driver that applies it itself. */
export function capabilityOf(
  { block, accessMode, fsType, mountFlags }: Use,
  can: Set<string>,
  group?: number,
): VolumeCapability {
  const access = { accessMode: { mode: modeOf(accessMode, can) } };
  const volumeMountGroup = group !== undefined && can.has("VOLUME_MOUNT_GROUP") ? String(group) : "";
  return block ? { ...access, block: {} } : { ...access, mount: { fsType, mountFlags, volumeMountGroup } };
}
