/** What follows a driver's answer to a call that sets a place up or tears it down. */
import { isRefusal, VolumeError } from "../../lib/errors.ts";
import type { Host } from "../host/host.ts";
import { nameInnerMount, releaseIfDead } from "../host/mounts/driver-mounts.ts";
import { clearBlockingFiles, type DriversPlace } from "./blocking-files.ts";
import { CsiError, unless } from "./driver.ts";

/**
 * Runs a call that sets something up. A refusal stands only if `takeBack` finds no trace of the driver, and removes
 * what the agent prepared. Otherwise the driver is asked to undo its work when the time comes.
 */
export async function settingUp(call: Promise<unknown>, takeBack: () => Promise<boolean>): Promise<void> {
  try {
    await call;
  } catch (error) {
    if (!isRefusal(error) || (await takeBack())) throw error;
    throw new VolumeError(error.reason, error.message);
  }
}

/** Runs a call that unmounts a place. What it leaves is the driver's still, unless it is dead or in its way. */
export async function tearingDown(host: Host, place: DriversPlace, call: Promise<unknown>): Promise<void> {
  const { path } = place;
  try {
    // A volume that the driver no longer knows is as good as released, if nothing is mounted.
    await call.catch(unless("NOT_FOUND"));
  } catch (error) {
    if (!(error instanceof CsiError && error.final)) throw error;
    await releaseIfDead(host, path);
    await clearBlockingFiles(host, place, error.message);
    await nameInnerMount(host, path, error);
    throw error;
  }
  await releaseIfDead(host, path);
}
