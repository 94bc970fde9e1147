import { accessSync, closeSync, constants, statSync } from "node:fs";
import { Socket } from "node:net";
import { basename, isAbsolute, join } from "node:path";
import { hasCode, refusal, VolumeError } from "../../lib/errors.ts";

export interface ExecResult {
  status: number;
  stdout: string;
  stderr: string;
}

/** How a program ended, or with `code`, why it did not start. */
interface Ending {
  exitCode?: number;
  signal?: string;
  code?: unknown;
}

/** More output than this is dropped from the front, since a result comes last. */
const MAX_OUTPUT = 1 << 20;
/** How long after a program's end its pipes are read, if a daemon that it started keeps them open. */
const DRAIN_MS = 100;
/** Where mount helpers live. A user's PATH often lacks them. */
const SYSTEM_PATH = ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/sbin", "/usr/bin", "/bin"];

/** A relative entry is left out: what it finds would depend on where the agent was started. */
const searchPath = (): string[] => [
  ...new Set([...(process.env.PATH ?? "").split(":").filter(isAbsolute), ...SYSTEM_PATH]),
];

export function findProgram(name: string): string | undefined {
  return searchPath()
    .map((directory) => join(directory, name))
    .find((path) => {
      try {
        accessSync(path, constants.X_OK);
        return statSync(path).isFile();
      } catch {
        return false;
      }
    });
}

/**
 * A command line whose process is killed when the agent is, where util-linux can arrange that. Otherwise it could
 * finish a mount after the next agent has found the volume unmounted.
 */
export function dieWithParent(program: string): [string, ...string[]] {
  const setpriv = findProgram("setpriv");
  return setpriv ? [setpriv, "--pdeathsig=KILL", "--", program] : [program];
}

/** A real pipe. Node gives children sockets, on which a script's `>/dev/stderr` fails. */
async function capture(): Promise<{ fd: number; text(): Promise<string> }> {
  const { O_CLOEXEC, pipe2 } = await import("./libc.ts");
  const ends = new Int32Array(2);
  pipe2("for a program", ends, O_CLOEXEC);
  const [read = -1, write = -1] = ends;
  let output = Buffer.alloc(0);
  const reader = new Socket({ fd: read, readable: true, writable: false }).on("error", () => {});
  reader.on("data", (chunk) => {
    output = Buffer.concat([output, chunk]).subarray(-MAX_OUTPUT);
  });
  const closed = new Promise((resolve) => reader.on("close", resolve));
  return {
    fd: write,
    async text() {
      closeSync(write);
      let timer: NodeJS.Timeout | undefined;
      const drained = new Promise((resolve) => {
        timer = setTimeout(() => setImmediate(resolve), DRAIN_MS);
      });
      await Promise.race([closed, drained]);
      clearTimeout(timer);
      reader.unref();
      return output.toString();
    },
  };
}

/**
 * Runs a program, never through a shell. On abort it is killed with its children. Errors do not repeat the
 * arguments, which may hold secrets.
 */
export async function exec(
  program: string,
  args: string[],
  signal: AbortSignal,
  { outlivesAgent = false } = {},
): Promise<ExecResult> {
  const path = program.includes("/") ? program : findProgram(program);
  if (!path) throw refusal("HelperMissing", `the program ${program} is not installed`);
  const { execa } = await import("execa");
  const out = await capture();
  const err = await capture();
  const run = async (): Promise<Ending> => {
    if (signal.aborted) return {};
    const [file, ...wrapper] = outlivesAgent ? [path] : dieWithParent(path);
    // execa's types allow only small descriptor numbers; it takes any.
    const stdio = ["ignore", out.fd as 3, err.fd as 4] as const;
    // Drivers and fsck look further programs up, and scripts match on the words that those print.
    const env = { PATH: searchPath().join(":"), PWD: "/", LC_ALL: "C", LANGUAGE: "" };
    const child = execa(file, [...wrapper, ...args], { stdio, env, detached: true, reject: false, cwd: "/" });
    const kill = (): void => {
      try {
        if (child.pid) process.kill(-child.pid, "SIGKILL");
      } catch (error) {
        if (!hasCode(error, "ESRCH")) throw error;
      }
    };
    signal.addEventListener("abort", kill);
    return child.finally(() => signal.removeEventListener("abort", kill));
  };
  const ended = await run().catch(({ code }): Ending => ({ code }));
  const [stdout, stderr] = await Promise.all([out.text(), err.text()]);
  if (ended.exitCode !== undefined) return { status: ended.exitCode, stdout, stderr };
  if (signal.aborted) throw new VolumeError("TimedOut", `${basename(path)} did not finish in time and was killed`);
  if (ended.signal) throw new VolumeError("HelperFailed", `${basename(path)} was ended by ${ended.signal}`);
  throw refusal("HelperFailed", `${path} could not be run (${ended.code})`);
}
