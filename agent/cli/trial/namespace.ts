import { spawn, spawnSync } from "node:child_process";
import { constants } from "node:os";
import { findProgram } from "../../../plugins/host/exec.ts";

const MARK = "VOLUMELET_TRY_NAMESPACE";

/** `user` if this process was started by `reenter` in a user namespace, `mount` if in a mount namespace alone. */
export function enteredNamespace(): string | undefined {
  const entered = process.env[MARK];
  delete process.env[MARK];
  return entered;
}

/** Runs a program on this terminal. Signals that only this process got are passed on. */
export function runAttached(
  file: string,
  args: string[],
  options: { env: NodeJS.ProcessEnv; cwd?: string; stdout?: number },
): Promise<number> {
  const child = spawn(file, args, { env: options.env, cwd: options.cwd, stdio: [0, options.stdout ?? 1, 2] });
  const signals = ["SIGINT", "SIGTERM", "SIGHUP"] as const;
  const forward = (signal: NodeJS.Signals): boolean => child.kill(signal);
  for (const signal of signals) process.on(signal, forward);
  return new Promise<number>((resolve, reject) => {
    child
      .on("error", reject)
      .on("exit", (status, signal) => resolve(status ?? 128 + (signal ? constants.signals[signal] : 0)));
  }).finally(() => {
    for (const signal of signals) process.off(signal, forward);
  });
}

/** Runs the same command line in a private mount namespace. A process with threads cannot enter one itself. */
export async function reenter(argv: string[]): Promise<number> {
  const unshare = findProgram("unshare");
  if (!unshare) throw new Error('"try" needs the program unshare, which is part of util-linux');
  const works = (flags: string[]): boolean => spawnSync(unshare, [...flags, "true"], { stdio: "ignore" }).status === 0;
  const mount = ["--mount", "--propagation", "private"];
  const user = ["--user", "--map-root-user", ...mount];
  const choices = process.getuid?.() === 0 ? [mount, user] : [user];
  const flags = choices.find(works);
  if (!flags) {
    throw new Error(
      '"try" needs a private mount namespace, and user namespaces are off on this machine. Run it with sudo, or allow them with one of: ' +
        '"sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0" (Ubuntu), "sudo sysctl kernel.unprivileged_userns_clone=1" (Debian), ' +
        '"sudo sysctl user.max_user_namespaces=15000". A container needs --privileged. "volumelet plan" works without',
    );
  }
  const env = { ...process.env, [MARK]: flags === mount ? "mount" : "user" };
  return runAttached(unshare, [...flags, "--", process.execPath, ...process.execArgv, process.argv[1] ?? "", ...argv], {
    env,
  });
}
