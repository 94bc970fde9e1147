// A vitest pool that runs each test file in its own mount, network and process namespaces.
import { fork } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { ForksPoolWorker } from "vitest/node";
import { isolated } from "./isolation.ts";

class NamespaceWorker extends ForksPoolWorker {
  name = "namespace";

  async start() {
    if (!this._fork) {
      this.isolation = isolated();
      const [execPath, ...execArgv] = [...this.isolation.prefix, process.execPath, ...this.execArgv];
      const env = { ...this.env, ...this.isolation.env };
      this._fork = fork(this.entrypoint, [], { execPath, execArgv, env, stdio: "pipe", serialization: "advanced" });
    }
    await super.start();
  }

  async stop() {
    const child = this._fork;
    child.stdout.unpipe(this.stdout);
    child.stderr.unpipe(this.stderr);
    if (child.exitCode === null && child.signalCode === null) {
      // unshare returns once its child, the namespace's PID 1, has gone, and with it every process in there.
      const init =
        this.isolation.prefix.length > 0 &&
        Number.parseInt(readFileSync(`/proc/${child.pid}/task/${child.pid}/children`, "utf8"), 10);
      process.kill(init || child.pid, "SIGKILL");
      await once(child, "exit");
    }
    this.isolation.cleanUp();
  }
}

export const namespacePool = { name: "namespace", createPoolWorker: (options) => new NamespaceWorker(options) };
