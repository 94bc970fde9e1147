import { open } from "node:fs/promises";
import { ANNOTATION } from "../../../cri/labels.ts";
import { parseLogLine } from "../../../cri/log-file.ts";
import type { ContainerState } from "../../../cri/state.ts";

/** The kubelet's limits. */
const MAX_MESSAGE_BYTES = 4096;
const MAX_LOG_BYTES = 2048;
const MAX_LOG_LINES = 80;

async function tailOf(path: string | undefined, bytes: number): Promise<string> {
  const file = path ? await open(path).catch(() => undefined) : undefined;
  if (!file) return "";
  try {
    const { size } = await file.stat();
    const { buffer, bytesRead } = await file.read(Buffer.alloc(bytes), 0, bytes, Math.max(size - bytes, 0));
    return buffer.toString("utf8", 0, bytesRead);
  } finally {
    await file.close();
  }
}

/** What an exited container left in its termination log, or if its policy says so, at the end of its log. */
export async function terminationMessage(run: ContainerState): Promise<string> {
  const message = await tailOf(run.messageFile, MAX_MESSAGE_BYTES);
  if (message || run.exitCode === 0 || run.annotations[ANNOTATION.messagePolicy] !== "FallbackToLogsOnError")
    return message;
  const lines = (await tailOf(run.logPath, 32 * MAX_LOG_BYTES))
    .split("\n")
    .flatMap((line) => parseLogLine(Buffer.from(line)) ?? []);
  return Buffer.concat(lines.slice(-MAX_LOG_LINES).map(({ content }) => content))
    .subarray(-MAX_LOG_BYTES)
    .toString();
}
