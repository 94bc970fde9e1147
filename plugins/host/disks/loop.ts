import { readFileSync } from "node:fs";
import { ifExists, VolumeError } from "../../../lib/errors.ts";
import { namesIn } from "../../../lib/records.ts";
import type { Host } from "../host.ts";

/** The loop devices whose backing file is `path`, or was until it was deleted. */
function loopDevicesOn(path: string): string[] {
  return namesIn("/sys/block").filter((name) => {
    const backing =
      name.startsWith("loop") && ifExists(() => readFileSync(`/sys/block/${name}/loop/backing_file`, "utf8"));
    return backing === `${path}\n` || backing === `${path} (deleted)\n`;
  });
}

/** The kubelet holds each raw block volume open with a loop device on its map file. This lets go of it. */
export async function releaseDeviceLock(host: Host, mapFile: string, signal: AbortSignal): Promise<void> {
  for (const name of loopDevicesOn(host.layout.resolve(mapFile))) {
    const { status, stderr } = await host.exec("losetup", ["--detach", `/dev/${name}`], signal);
    if (status !== 0) throw new VolumeError("UnmountFailed", `/dev/${name} could not be detached: ${stderr.trim()}`);
  }
}
