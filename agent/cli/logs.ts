import { pipeline } from "node:stream/promises";
import { unlessGone } from "../../cri/error.ts";
import { readLog } from "../../cri/log-file.ts";
import { hasCode } from "../../plugins/errors.ts";
import { duration, integer } from "../config/values.ts";
import { runOf } from "../server/streams.ts";
import type { Run } from "./command.ts";
import { findContainer } from "./container.ts";
import { explained } from "./flags.ts";

export const run: Run = async (invocation) => {
  const { follow, previous, timestamps, tail, since } = invocation.options;
  const tailLines = tail === undefined ? undefined : explained("--tail", () => integer(-1)(tail, ""));
  const sinceMs = since === undefined ? undefined : Date.now() - explained("--since", () => duration(since, ""));
  const { client, name, waiting, look } = await findContainer(invocation);
  const { id, logPath } = runOf(await look(), name, { previous: !!previous, waiting });
  const isRunning = async (): Promise<boolean> =>
    (await client.call("ContainerStatus", { id }).catch(unlessGone))?.status?.state === "CONTAINER_RUNNING";
  const lines = readLog(logPath, {
    tailLines,
    sinceMs,
    timestamps: !!timestamps,
    follow: follow ? isRunning : undefined,
  });
  await pipeline(lines, process.stdout, { end: false }).catch(
    (error) => hasCode(error, "EPIPE") || Promise.reject(error),
  );
  return 0;
};
