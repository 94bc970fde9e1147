/** The agent makes and removes the directories that a flex driver mounts on. */
import { isRefusal, VolumeError } from "../../lib/errors.ts";
import type { Host } from "../host/host.ts";
import {
  expectUnmounted,
  nameInnerMount,
  nothingPublished,
  releaseIfDead,
  removeIfUnused,
} from "../host/mounts/driver-mounts.ts";
import { type FlexDriver, hasFailed } from "./driver.ts";

/** Runs a call that mounts at `path`, unless something is mounted there. While the directory stays, the call is to be undone. */
export async function mountOnce(host: Host, path: string, mount: () => Promise<unknown>): Promise<void> {
  const before = await host.kindOf(path);
  if (before === "mount") return;
  await host.makeDirectory(path);
  try {
    await mount();
  } catch (error) {
    if (!isRefusal(error)) throw error;
    // A refusal says nothing about what an earlier call did.
    if (before === "none" && (await removeIfUnused(host, path))) throw error;
    throw new VolumeError(error.reason, error.message);
  }
}

/** Has the driver undo its work at `path`, and removes the mount point. */
export async function unmountWith(
  host: Host,
  driver: () => FlexDriver,
  command: string,
  path: string,
  signal: AbortSignal,
): Promise<void> {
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
export async function expectVolume(host: Host, flex: FlexDriver, path: string): Promise<void> {
  if (!(await removeIfUnused(host, path))) return;
  // The directory is what gets the driver its unmount call.
  await host.makeDirectory(path);
  throw nothingPublished(flex.name, path);
}
