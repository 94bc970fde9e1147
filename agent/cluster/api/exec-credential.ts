import { execFile } from "node:child_process";
import { resolve } from "node:path";

const RUN_MS = 30_000;

/** `exec` in a kubeconfig's user. */
export interface ExecConfig {
  apiVersion?: string;
  command?: string;
  args?: string[] | null;
  env?: { name: string; value: string }[] | null;
  provideClusterInfo?: boolean;
  interactiveMode?: string;
}

export interface ExecCredential {
  token?: string;
  clientCertificateData?: string;
  clientKeyData?: string;
  expirationTimestamp?: string;
}

function run(command: string, args: string[], env: NodeJS.ProcessEnv): Promise<string> {
  return new Promise((done, reject) => {
    const child = execFile(command, args, { env, timeout: RUN_MS, killSignal: "SIGKILL" }, (error, stdout, stderr) => {
      if (!error) return done(stdout);
      // The error's own message repeats the arguments, which may hold secrets.
      let cause = `ended with ${error.code ?? error.signal}: ${stderr.trim().split("\n").at(-1)}`;
      if (typeof error.code === "string") cause = `cannot be run (${error.code})`;
      else if (error.killed) cause = `gave no answer within ${RUN_MS / 1000} s`;
      reject(new Error(`its credential plugin ${command} ${cause}`));
    });
    child.stdin?.on("error", () => {}).end();
  });
}

function credentialIn(output: string): ExecCredential | undefined {
  try {
    const { status } = JSON.parse(output);
    return status.token || (status.clientCertificateData && status.clientKeyData) ? status : undefined;
  } catch {
    return undefined;
  }
}

/** Runs a kubeconfig's credential plugin, and keeps its answer until that expires or the server refuses it. */
export class ExecCredentials {
  #kept: { question: string; credential: ExecCredential } | undefined;

  forget = (): void => {
    this.#kept = undefined;
  };

  /** A command with a slash in it is relative to `directory`, the kubeconfig's. */
  async get(exec: ExecConfig, cluster: object, directory: string): Promise<ExecCredential> {
    const { apiVersion, command, args, env, provideClusterInfo, interactiveMode } = exec;
    if (!command) throw new Error("its user's exec has no command");
    if (interactiveMode === "Always") throw new Error("its credential plugin needs a terminal, and the node has none");
    const question = JSON.stringify([exec, cluster]);
    const expired = Date.parse(this.#kept?.credential.expirationTimestamp ?? "") <= Date.now();
    if (this.#kept?.question === question && !expired) return this.#kept.credential;

    const spec = { interactive: false, cluster: provideClusterInfo ? cluster : undefined };
    const output = await run(command.includes("/") ? resolve(directory, command) : command, args ?? [], {
      ...process.env,
      ...Object.fromEntries((env ?? []).map(({ name, value }) => [name, value])),
      KUBERNETES_EXEC_INFO: JSON.stringify({ kind: "ExecCredential", apiVersion, spec }),
    });
    const credential = credentialIn(output);
    if (!credential)
      throw new Error(`its credential plugin ${command} printed no ExecCredential with a token or a certificate`);
    this.#kept = { question, credential };
    return credential;
  }
}
