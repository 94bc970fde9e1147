import { pipeline } from "node:stream/promises";
import { unlessGone } from "../../../cri/error.ts";
import { readLog } from "../../../cri/log-file.ts";
import { hasCode, messageOf } from "../../../lib/errors.ts";
import { duration, integer } from "../../config/values.ts";
import { runOf } from "../../server/streams.ts";
import type { Run } from "../command.ts";
import { explained } from "../flags.ts";
import { findContainer } from "../pods/container.ts";
import { warn } from "../views/output.ts";

export const run: Run = async (invocation) => {
  const { follow, previous, timestamps, tail, since } = invocation.options;
  const tailLines = tail === undefined ? undefined : explained("--tail", () => integer(-1)(tail, ""));
  const sinceMs = since === undefined ? undefined : Date.now() - explained("--since", () => duration(since, ""));
  const { client, pod, name, waiting, look } = await findContainer(invocation);
  const { id, logPath, reason } = runOf(await look(), name, { previous: !!previous, waiting });
  if (reason === "StartError") warn(`container "${name}" could not be started. "volumelet explain ${pod}" says why`);
  let lost: unknown;
  const isRunning = async (): Promise<boolean> => {
    try {
      return (await client.call("ContainerStatus", { id }).catch(unlessGone))?.status?.state === "CONTAINER_RUNNING";
    } catch (error) {
      // What is in the file by now is still printed.
      lost = error;
      return false;
    }
  };
  const lines = readLog(logPath, {
    tailLines,
    sinceMs,
    timestamps: !!timestamps,
    follow: follow ? isRunning : undefined,
  });
  await pipeline(lines, process.stdout, { end: false }).catch((error) => {
    if (!hasCode(error, "EPIPE")) throw error;
  });
  if (lost) throw new Error(`the log is followed no further, and the container may still run: ${messageOf(lost)}`);
  return 0;
};
