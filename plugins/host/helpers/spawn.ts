/** The two ways to start a helper. */
import { fork } from "node:child_process";
import { createRequire } from "node:module";
import { Worker } from "node:worker_threads";
import { dieWithParent } from "../exec.ts";
import type { TaskReply, TaskRequest } from "../tasks/index.ts";

export interface Channel {
  send(requests: TaskRequest[]): void;
  end(): void;
}

export type Spawn = (onReply: (reply: TaskReply) => void, onExit: (cause: string) => void) => Channel;

const entry = (): string => createRequire(import.meta.url).resolve("#helper");

export const spawnThread: Spawn = (onReply, onExit) => {
  // Descriptors from openat2 are closed through `fs`, which would warn that it did not open them.
  const worker = new Worker(entry(), {
    trackUnmanagedFds: false,
    execArgv: [],
    resourceLimits: { maxYoungGenerationSizeMb: 3 },
  });
  worker.on("message", onReply).on("error", (error) => onExit(error.message));
  return { send: (request) => worker.postMessage(request), end: () => worker.terminate() };
};

export const spawnProcess: Spawn = (onReply, onExit) => {
  const [execPath, ...execArgv] = dieWithParent(process.execPath);
  const child = fork(entry(), {
    execPath,
    execArgv,
    // Variables such as NODE_EXTRA_CA_CERTS would only slow its start.
    env: {},
    cwd: "/",
    serialization: "advanced",
    stdio: ["ignore", "ignore", "ignore", "ipc"],
  });
  child.on("message", onReply).on("error", (error) => onExit(error.message));
  child.on("exit", (status, signal) => onExit(signal ?? `status ${status}`));
  return {
    send: (request) => child.send(request),
    end: () => {
      child.kill("SIGKILL");
      // The kernel may not let it die yet. It must not keep the agent from exiting.
      child.unref();
      child.channel?.unref();
    },
  };
};
