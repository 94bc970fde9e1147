/**
 * When a StartContainer call is cut off, containerd marks the container as exited and may keep its task all the same.
 * The task holds the pod's volumes, and no CRI call ends it or removes the container. Only containerd's own API does.
 */
import { constants } from "node:os";
import type { CriClient } from "./client.ts";
import { RuntimeError, unlessGone } from "./error.ts";
import type { ContainerState } from "./state.ts";

/** Not one that is only created: its start may be under way, and succeed. */
export const mayHaveLostTask = ({ state, startedAt }: ContainerState): boolean => state === "exited" && startedAt === 0;

/** Resolves once the container has no task. A runtime that is not containerd has none to lose. */
export async function endLostTask(client: CriClient, containerId: string): Promise<void> {
  try {
    await client.call("Kill", { containerId, signal: constants.signals.SIGKILL, all: true }).catch(unlessGone);
    await client.call("Wait", { containerId });
    await client.call("Delete", { containerId });
  } catch (error) {
    if (!(error instanceof RuntimeError && error.status === "UNIMPLEMENTED")) unlessGone(error);
  }
}
