/** The flexVolume calls, with the kubelet's arguments and its fall-backs for "Not supported". */

import { messageOf, reasonOf, refusal, VolumeError } from "../../lib/errors.ts";
import { formatAndMount } from "../host/disks/block-device.ts";
import type { Host } from "../host/host.ts";
import type { Attachment, DeviceRequest, MountRequest, VolumePlugin } from "../plugin.ts";
import type { Answer } from "./answer.ts";
import { type FlexDriver, hasFailed } from "./driver.ts";
import { expectVolume, mountOnce, unmountWith } from "./mount-points.ts";

export interface FlexVolume {
  /** The JSON that every call gets. */
  options: string;
  /** The JSON for `mount`, which has the pod's names and the Secret too. */
  mountOptions: string;
  secrets: string[];
  fsType: string;
  readOnly: boolean;
}

type Calls = Required<
  Pick<
    VolumePlugin<FlexVolume>,
    | "attach"
    | "attached"
    | "detach"
    | "mountDevice"
    | "unmountDevice"
    | "blockDevice"
    | "mount"
    | "unmount"
    | "expand"
    | "stats"
  >
>;

export function flexCalls(host: Host, driver: () => FlexDriver, nodeName: string): Calls {
  /** Only a clear "no" counts. */
  async function isDetached(options: string | undefined, signal: AbortSignal): Promise<boolean> {
    if (options === undefined) return false;
    const asking = driver().call("isattached", [options, nodeName], signal);
    const answer = await asking.catch(() => undefined);
    return answer?.attached === false;
  }

  async function attached(
    { config }: DeviceRequest<FlexVolume>,
    device: string,
    signal: AbortSignal,
  ): Promise<Attachment> {
    let answer: Answer["fields"] | undefined;
    try {
      answer = await driver().call("waitforattach", [device, config.options], signal);
    } catch (error) {
      // The volume is attached by now, so no failure is without effect.
      throw new VolumeError(reasonOf(error, "AttachFailed"), messageOf(error));
    }
    return { device: typeof answer?.device === "string" && answer.device ? answer.device : device };
  }

  async function bindDevice({ device, path, config }: MountRequest<FlexVolume>): Promise<void> {
    if (!device?.path || !(await host.isMountPoint(device.path))) {
      throw refusal(
        "DriverNonsense",
        `${driver().name} does not support mount, and has mounted no device that could be bound in its place`,
      );
    }
    await host.bind({ from: device.path, at: path, options: config.readOnly ? ["ro"] : [] });
  }

  return {
    async attach(request, signal) {
      const { options } = request.config;
      // The kubelet asks, and then names the volume after its spec all the same.
      await driver()
        .call("getvolumename", [options], signal)
        .catch(() => {});
      const answer = await driver()
        .call("attach", [options, nodeName], signal)
        .catch(async (error) => {
          if (hasFailed(error) && (await isDetached(options, signal))) throw refusal(error.reason, error.message);
          throw error;
        });
      return attached(request, String(answer?.device ?? ""), signal);
    },
    attached,
    async detach({ name, handle }, signal) {
      try {
        await driver().call("detach", [name, nodeName], signal);
      } catch (error) {
        if (!(await isDetached(handle.options, signal))) throw error;
      }
    },
    async mountDevice({ config, path = "", attachment }, signal) {
      const device = attachment?.device ?? "";
      try {
        await mountOnce(host, path, async () => {
          const answer = await driver().call("mountdevice", [path, device, config.options], signal);
          if (answer || !device) return;
          const request = { type: config.fsType, from: device, at: path, options: config.readOnly ? ["ro"] : [] };
          await formatAndMount(host, request, { mayWrite: !config.readOnly }, signal);
        });
      } catch (error) {
        if (signal.aborted || !(await isDetached(config.options, signal))) throw error;
        throw new VolumeError(
          "NotAttached",
          `${driver().name} says that the volume is not attached, so it is attached again. ${messageOf(error)}`,
        );
      }
    },
    unmountDevice: ({ path = "" }, signal) => unmountWith(host, driver, "unmountdevice", path, signal),
    blockDevice: ({ attachment }) => attachment?.device,
    async mount(request, signal) {
      const { config, path, ownership } = request;
      // Taken once: a refusal because it has gone must not follow a mount.
      const flex = driver();
      await mountOnce(
        host,
        path,
        async () =>
          (await flex.call("mount", [path, config.mountOptions], signal, config.secrets)) ?? bindDevice(request),
      );
      await expectVolume(host, flex, path);
      if (config.readOnly || !flex.capabilities.fsGroup) return;
      // A driver may put a link in the directory's place. The walk would follow it out of the volume.
      if ((await host.kindOf(path)) !== "symlink") await host.setOwnership(path, ownership);
    },
    unmount: ({ directory }, signal) => unmountWith(host, driver, "unmount", directory, signal),
    async expand({ config, device, path }, { from, to }, signal) {
      if (!driver().capabilities.requiresFSResize) return;
      await driver().call(
        "expandfs",
        [config.options, device?.attachment?.device ?? "", device?.path ?? path, String(to), String(from)],
        signal,
      );
    },
    stats: async ({ path }) => ((await host.isMountPoint(path)) ? host.usage(path, "filesystem") : {}),
  };
}
