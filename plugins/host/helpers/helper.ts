// The entry of a helper, which runs tasks one at a time as a thread or as a process. See pool.ts.
import { parentPort } from "node:worker_threads";
import { messageOf } from "../../../lib/errors.ts";
import { createTasks, type Outcome, type TaskReply, type TaskRequest } from "../tasks/index.ts";
import type { Progress } from "../tasks/walk.ts";

const PROGRESS_EVERY_MS = 500;

const tasks = createTasks();
const send = (reply: TaskReply): unknown => (parentPort ? parentPort.postMessage(reply) : process.send?.(reply));

function runOne({ name, input, guard }: TaskRequest): Outcome {
  let reported = Date.now();
  const progress: Progress = (files) => {
    if (Date.now() - reported < PROGRESS_EVERY_MS) return;
    reported = Date.now();
    send({ kind: "progress", files });
  };
  try {
    const task = tasks[name] as (input: unknown, progress: Progress) => unknown;
    const risky = guard?.paths.find((path) => tasks.pathMayHang({ path, root: guard.root }));
    return risky === undefined ? { value: task(input, progress) } : { reason: "MayHang", message: risky };
  } catch (error) {
    const { code, reason } = error as { code?: string; reason?: string };
    return { message: messageOf(error), code, reason };
  }
}

const run = (requests: TaskRequest[]): unknown => send({ kind: "done", outcomes: requests.map(runOne) });

// Most errors here are expected ones, such as ENOENT, and no stack leaves the helper.
Error.stackTraceLimit = 0;

if (parentPort) parentPort.on("message", run);
else process.on("message", run);
send({ kind: "ready" });
