/** The flexVolume calls, with the kubelet's arguments and its fall-backs for "Not supported". */
import { refusal, VolumeError } from "../errors.ts";
import { formatAndMount } from "../host/block-device.ts";
import type { Host } from "../host/host.ts";
import type { Attachment, DeviceRequest, MountRequest, VolumePlugin } from "../plugin.ts";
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
    "attach" | "attached" | "detach" | "mountDevice" | "unmountDevice" | "mount" | "unmount" | "expand" | "stats"
  >
>;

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
    // The volume is attached by now, so no failure is without effect.
    const answer = await driver()
      .call("waitforattach", [device, config.options], signal)
      .catch((error: VolumeError) => Promise.reject(new VolumeError(error.reason, error.message)));
    return { device: typeof answer?.device === "string" && answer.device ? answer.device : device };
  }

  /** Runs a call that mounts at `path`, unless something is mounted there. A failure that the driver reports is checked. */
  async function mountOnce(path: string, mount: () => Promise<unknown>): Promise<void> {
    if (await host.isMountPoint(path)) return;
    await host.makeDirectory(path);
    try {
      await mount();
    } catch (error) {
      if (!(error instanceof VolumeError && error.noEffect)) throw error;
      const clean = !(await host.isMountPoint(path)) && (await host.removeIfEmpty(path));
      throw clean ? error : new VolumeError(error.reason, error.message);
    }
  }

  async function unmountWith(command: string, path: string, signal: AbortSignal): Promise<void> {
    try {
      if (!(await driver().call(command, [path], signal))) await host.unmountAll(path);
    } catch (error) {
      // Many drivers fail when there is nothing left to unmount, or when what is left is stale.
      if (!(error instanceof VolumeError && error.reason === "FlexCallFailed")) throw error;
      if ((await host.conditionOf(path)) === "sound") throw error;
      await host.unmountAll(path);
    }
    if (await host.isMountPoint(path))
      throw new VolumeError(
        "StillMounted",
        `${driver().name} reported that ${command} is done, but ${path} is still mounted`,
      );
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
      const answer = await driver().call("attach", [options, nodeName], signal);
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
    async unmountDevice({ path = "" }, signal) {
      if (await host.isMountPoint(path)) await unmountWith("unmountdevice", path, signal);
      await host.removeMountPoint(path);
    },
    async mount(request, signal) {
      const { config, path, ownership } = request;
      await mountOnce(
        path,
        async () =>
          (await driver().call("mount", [path, config.mountOptions], signal, config.secrets)) ?? bindDevice(request),
      );
      if (config.readOnly || !driver().capabilities.fsGroup) return;
      // A driver may put a link in the directory's place. The walk would follow it out of the volume.
      if ((await host.kindOf(path)) !== "symlink") await host.setOwnership(path, ownership);
    },
    async unmount({ directory }, signal) {
      if ((await host.kindOf(directory)) === "none") return;
      await unmountWith("unmount", directory, signal);
      await host.removeMountPoint(directory);
    },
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
