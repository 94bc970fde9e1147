import { execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { TOP } from "./tools.ts";

export const MAIN = join(TOP, "dist/main.js");

/** Resolves with the first truthy result of `condition`, which may throw until then. */
export async function until(condition, { timeoutMs = 40_000, everyMs = 15 } = {}) {
  const failure = new Error(`timed out waiting for ${condition}`);
  for (const deadline = Date.now() + timeoutMs; Date.now() < deadline; await delay(everyMs)) {
    try {
      const result = await condition();
      if (result) return result;
    } catch (error) {
      failure.cause = error;
    }
  }
  throw failure;
}

/** A new directory with these files in it. It goes when the test file's namespace does. */
export function directoryWith(files = {}) {
  const directory = mkdtempSync(join(tmpdir(), "d"));
  for (const [name, content] of Object.entries(files)) put(join(directory, name), content);
  return directory;
}

export function put(path, content, mode) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content, { mode });
  return path;
}

export const read = (...parts) => readFileSync(join(...parts), "utf8");
export const list = (...parts) => (existsSync(join(...parts)) ? readdirSync(join(...parts)).sort() : []);
export const modeOf = (path) => (statSync(path).mode & 0o7777).toString(8);
export const sh = (script, ...args) => execFileSync("sh", ["-ec", script, "sh", ...args], { encoding: "utf8" }).trim();

/** The mounts under a directory, read independently of the code under test. */
export function mountsUnder(directory) {
  return read("/proc/self/mountinfo")
    .split("\n")
    .map((line) => line.split(" "))
    .filter((fields) => fields[4]?.startsWith(`${directory}/`))
    .map((fields) => ({
      id: fields[0],
      at: fields[4],
      type: fields.at(-3),
      options: `${fields[5]},${fields.at(-1)}`.split(","),
    }));
}

export const mountAt = (path) => mountsUnder(dirname(path)).findLast(({ at }) => at === path);

/** Runs a program to its end, whatever its exit status. */
export function run(file, args, { input, ...options } = {}) {
  return new Promise((resolve) => {
    const child = execFile(file, args, { maxBuffer: 1 << 28, ...options }, (error, stdout, stderr) =>
      resolve({ status: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    );
    child.stdin.on("error", () => {}).end(input);
  });
}

export const volumelet = (args, options) => run(process.execPath, [MAIN, ...args], options);

/** A process in the background, with all that it has printed in `log`. */
export class Daemon {
  log = "";

  constructor(file, args, options = {}) {
    this.child = spawn(file, args, { stdio: ["ignore", "pipe", "pipe"], ...options });
    for (const stream of [this.child.stdout, this.child.stderr]) {
      stream?.on("data", (chunk) => {
        this.log += chunk;
      });
    }
    this.exited = once(this.child, "exit");
  }

  get running() {
    return this.child.exitCode === null && this.child.signalCode === null;
  }

  /** Resolves with the exit status. */
  async stop(signal = "SIGTERM") {
    if (this.running) this.child.kill(signal);
    return (await this.exited)[0];
  }
}
