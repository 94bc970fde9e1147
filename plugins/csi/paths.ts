/** The kubelet's paths and metadata files for CSI volumes. */

import { readFileSync } from "node:fs";
import { join } from "node:path";
import { sha256 } from "../../lib/text/digest.ts";
import type { Layout } from "../host/layout.ts";

export const PLUGIN = "kubernetes.io/csi";
export const VOLUME_DATA = "vol_data.json";

/** The name of a volume's VolumeAttachment for a node. */
export const attachmentName = (handle: string, driver: string, node: string): string =>
  `csi-${sha256(handle + driver + node)}`;
/** The handle of an inline volume. */
export const inlineHandle = (podUid: string, name: string): string => `csi-${sha256(podUid + name)}`;

export class CsiPaths {
  readonly top: string;
  readonly blocks: string;

  constructor(layout: Layout) {
    this.top = join(layout.plugins, PLUGIN);
    this.blocks = join(this.top, "volumeDevices");
  }

  /** `name` is the PersistentVolume's. */
  staging(volume: { block: boolean; name: string; driver: string; handle: string }): string {
    return volume.block
      ? join(this.blocks, "staging", volume.name)
      : join(this.top, volume.driver, sha256(volume.handle), "globalmount");
  }

  blockTarget(name: string, podUid: string): string {
    return join(this.blocks, "publish", name, podUid);
  }

  /** A bind of the published device, by which the kubelet counts a raw block volume's users. */
  blockMap(name: string, podUid: string): string {
    return join(this.blocks, name, "dev", podUid);
  }

  blockData(name: string): string {
    return join(this.blocks, name, "data", VOLUME_DATA);
  }
}

export interface VolumeData {
  driverName: string;
  volumeHandle: string;
  specVolID?: string;
  nodeName?: string;
  attachmentID?: string;
  volumeLifecycleMode?: string;
}

/** In the kubelet's order of keys. */
export const formatVolumeData = (data: VolumeData): string => `${JSON.stringify(data, Object.keys(data).sort())}\n`;

/** `undefined` for a text that does not name a driver and a volume. */
export function parseVolumeData(text: string): VolumeData | undefined {
  try {
    const data = JSON.parse(text);
    return [data.driverName, data.volumeHandle].every((value) => typeof value === "string" && value) ? data : undefined;
  } catch {
    return undefined;
  }
}

export function readVolumeData(path: string): VolumeData | undefined {
  try {
    return parseVolumeData(readFileSync(path, "utf8"));
  } catch {
    return undefined;
  }
}
