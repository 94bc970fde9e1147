/** The flexVolume calls, with the kubelet's arguments and its fall-backs for "Not supported". */

import { messageOf, reasonOf, refusal, VolumeError } from "../../lib/errors.ts";
import { formatAndMount } from "../host/disks/block-device.ts";
import type { Host } from "../host/host.ts";
import {
  expectUnmounted,
  nameInnerMount,
  nothingPublished,
  releaseIfDead,
  removeIfUnused,
} from "../host/mounts/driver-mounts.ts";
import type { Attachment, DeviceRequest, MountRequest, VolumePlugin } from "../plugin.ts";
import type { Answer } from "./answer.ts";
import type { FlexDriver } from "./driver.ts";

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

/** Whether the driver ran to its end, and did not succeed. */
const hasFailed = (error: unknown): error is VolumeError =>
  ["FlexCallFailed", "DriverNonsense"].includes(reasonOf(error, ""));

export function flexCalls(host: Host, driver: () => FlexDriver, nodeName: string): Calls {
  /** Only a clear "no" counts. */
  const isDetached = async (options: string | undefined, signal: AbortSignal): Promise<boolean> =>
    options !== undefined &&
    (
      await driver()
        .call("isattached", [options, nodeName], signal)
        .catch(() => undefined)
    )?.attached === false;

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

  /** Runs a call that mounts at `path`, unless something is mounted there. While the directory stays, the call is to be undone. */
  async function mountOnce(path: string, mount: () => Promise<unknown>): Promise<void> {
    const before = await host.kindOf(path);
    if (before === "mount") return;
    await host.makeDirectory(path);
    try {
      await mount();
    } catch (error) {
      if (!(error instanceof VolumeError && error.noEffect)) throw error;
      // A refusal says nothing about what an earlier call did.
      if (before === "none" && (await removeIfUnused(host, path))) throw error;
      throw new VolumeError(error.reason, error.message);
    }
  }

  /** Has the driver undo its work at `path`, and removes the mount point. */
  async function unmountWith(command: string, path: string, signal: AbortSignal): Promise<void> {
    const before = await host.kindOf(path);
    if (before === "none") return;
    const flex = driver();
    try {
      // With "Not supported" the driver asks the agent to do it.
      if (!(await flex.call(command, [path], signal))) await host.unmountAll(path);
    } catch (error) {
      if (!hasFailed(error)) throw error;
      // Many drivers fail when there is nothing to unmount.
      if (before !== "mount" && (await removeIfUnused(host, path))) return;
      await releaseIfDead(host, path);
      await nameInnerMount(host, path, error);
      throw error;
    }
    await releaseIfDead(host, path);
    await expectUnmounted(host, path, `${flex.name} reported that ${command} is done`);
    await host.removeMountPoint(path);
  }

  /** The directory is the agent's, so a driver that has left it empty has given the pod nothing. */
  async function expectVolume(flex: FlexDriver, path: string): Promise<void> {
    if (!(await removeIfUnused(host, path))) return;
    // The directory is what gets the driver its unmount call.
    await host.makeDirectory(path);
    throw nothingPublished(flex.name, path);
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
        await mountOnce(path, async () => {
          if ((await driver().call("mountdevice", [path, device, config.options], signal)) || !device) return;
          const request = { type: config.fsType, from: device, at: path, options: config.readOnly ? ["ro"] : [] };
          await formatAndMount(host, request, { mayWrite: !config.readOnly }, signal);
        });
      } catch (error) {
        if (signal.aborted || !(await isDetached(config.options, signal))) throw error;
        throw new VolumeError(
          "NotAttached",
          `${driver().name} says that the volume is not attached, so it is attached again. ${(error as Error).message}`,
        );
      }
    },
    unmountDevice: ({ path = "" }, signal) => unmountWith("unmountdevice", path, signal),
    blockDevice: ({ attachment }) => attachment?.device,
    async mount(request, signal) {
      const { config, path, ownership } = request;
      // Taken once: a refusal because it has gone must not follow a mount.
      const flex = driver();
      await mountOnce(
        path,
        async () =>
          (await flex.call("mount", [path, config.mountOptions], signal, config.secrets)) ?? bindDevice(request),
      );
      await expectVolume(flex, path);
      if (config.readOnly || !flex.capabilities.fsGroup) return;
      // A driver may put a link in the directory's place. The walk would follow it out of the volume.
      if ((await host.kindOf(path)) !== "symlink") await host.setOwnership(path, ownership);
    },
    unmount: ({ directory }, signal) => unmountWith("unmount", directory, signal),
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
