// The entry of a helper, which runs tasks one at a time as a thread or as a process. See pool.ts.
import { parentPort } from "node:worker_threads";
import { messageOf } from "../errors.ts";
import { createTasks, type TaskReply, type TaskRequest } from "./tasks/index.ts";
import type { Progress } from "./tasks/walk.ts";

const PROGRESS_EVERY_MS = 500;

const tasks = createTasks();
const send = (reply: TaskReply): unknown => (parentPort ? parentPort.postMessage(reply) : process.send?.(reply));

function run({ name, input }: TaskRequest): void {
  let reported = Date.now();
  const progress: Progress = (files) => {
    if (Date.now() - reported < PROGRESS_EVERY_MS) return;
    reported = Date.now();
    send({ kind: "progress", files });
  };
  try {
    const task = tasks[name] as (input: unknown, progress: Progress) => unknown;
    send({ kind: "result", value: task(input, progress) });
  } catch (error) {
    const { code, reason } = error as { code?: string; reason?: string };
    send({ kind: "error", message: messageOf(error), code, reason });
  }
}

if (parentPort) parentPort.on("message", run);
else process.on("message", run);
send({ kind: "ready" });
