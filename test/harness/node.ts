// The built agent as a user runs it: a process, a root directory and a directory of manifests.
import { existsSync, mkdirSync, renameSync, rmSync } from "node:fs";
import { get } from "node:http";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { manifest } from "./objects.ts";
import { Daemon, directoryWith, list, MAIN, mountsUnder, put, until, volumelet } from "./util.ts";

export class Node {
  /** What earlier runs of the agent logged. */
  #earlier = "";

  constructor({ runtime, flags = [], prefix = [] } = {}) {
    this.directory = directoryWith();
    this.root = join(this.directory, "root");
    this.manifests = join(this.directory, "manifests");
    this.drivers = join(this.directory, "drivers");
    this.logs = join(this.directory, "logs/pods");
    this.runtime = runtime;
    this.prefix = prefix;
    mkdirSync(this.manifests);
    this.flags = [
      `--root-dir=${this.root}`,
      `--pod-manifest-path=${this.manifests}`,
      `--volume-plugin-dir=${this.drivers}`,
      `--container-runtime-endpoint=${runtime?.endpoint ?? "none"}`,
      `--pod-logs-dir=${this.logs}`,
      `--cgroup-root=/${basename(tmpdir())}`,
      "--hostname-override=node-1",
      "--healthz-port=0",
      "--resolv-conf=",
      ...flags,
    ];
  }

  get log() {
    return this.#earlier + (this.daemon?.log ?? "");
  }

  launch(...flags) {
    this.#earlier = this.log;
    const [file, ...args] = [...this.prefix, process.execPath, MAIN, "run", ...this.flags, ...flags];
    this.daemon = new Daemon(file, args);
  }

  async start(...flags) {
    this.launch(...flags);
    await until(() => !this.daemon.running || /\bready\b.*version/.test(this.daemon.log));
    if (!this.daemon.running) throw new Error(`the agent did not start: ${this.daemon.log}`);
    return this;
  }

  stop(signal) {
    return this.daemon?.stop(signal);
  }

  async restart(signal = "SIGKILL") {
    await this.stop(signal);
    await this.start();
  }

  /** Saves a manifest file in one step. It takes objects, or text. */
  write(name, ...content) {
    const draft = put(
      join(this.directory, "draft"),
      typeof content[0] === "string" ? content[0] : manifest(...content),
    );
    renameSync(draft, join(this.manifests, `${name}.yaml`));
  }

  remove(...names) {
    for (const name of names) rmSync(join(this.manifests, `${name}.yaml`));
  }

  cli(args, options) {
    return volumelet([args[0], `--root-dir=${this.root}`, ...args.slice(1)], options);
  }

  async plan(...args) {
    const { stdout, stderr } = await volumelet(["plan", ...this.flags, "-o", "json", ...args]);
    if (!stdout) throw new Error(stderr);
    return JSON.parse(stdout);
  }

  /** What `status -o json` prints, without the cost of a process. */
  status() {
    return new Promise((resolve, reject) => {
      const parse = async (response) => JSON.parse(Buffer.concat(await response.toArray()));
      get({ socketPath: join(this.root, "volumelet/agent.sock"), path: "/status", agent: false }, (response) =>
        parse(response).then(resolve, reject),
      ).on("error", reject);
    });
  }

  /** Waits for a pod to meet a condition. `path(name)` of the result is where one of its volumes is. */
  async pod(name, condition = (it) => it.state === "Running" && it.volumes.every(({ state }) => state === "mounted")) {
    const found = await until(
      async () => {
        const named = (await this.status()).pods.filter((it) => it.pod === `default/${name}`);
        if (!named.some(condition)) throw new Error(`pod ${name}: ${JSON.stringify(named)}`);
        return named.find(condition);
      },
      { everyMs: 30 },
    );
    const path = (volume, ...parts) => join(found.volumes.find((it) => it.name === volume).path, ...parts);
    return { ...found, path, directory: join(this.root, "pods", found.uid) };
  }

  /** Writes a pod, with other objects before it, and waits for it to run. */
  run(...objects) {
    const { name } = objects.flat().at(-1).metadata;
    this.write(name, ...objects);
    return this.pod(name);
  }

  async delete(pod) {
    this.remove(pod.pod.split("/")[1]);
    // The record goes a step after the directory.
    await until(() => !existsSync(pod.directory) && !existsSync(join(this.root, "volumelet/pods", pod.uid)));
  }

  problem(reason) {
    return until(async () => (await this.status()).problems.find((it) => it.reason === reason), { everyMs: 30 });
  }

  /** The mounts and pod directories under the root. */
  get leftovers() {
    return [
      ...mountsUnder(this.root).map(({ at }) => at),
      ...list(this.root, "pods"),
      ...list(this.root, "volumelet/pods"),
      ...list(this.root, "volumelet/devices"),
    ];
  }

  async clean() {
    await until(() => this.leftovers.length === 0).catch((error) => {
      throw new Error(`left over: ${this.leftovers.join(", ")}`, { cause: error });
    });
  }

  /** Resolves once the agent has dealt with a change that came after all earlier ones, so that "nothing happened" can be checked. */
  async catchUp() {
    const name = `marker-${Math.random().toString(36).slice(2, 8)}`;
    const spec = { containers: [{ name: "main", image: "none" }], nodeName: "elsewhere" };
    this.write(name, { apiVersion: "v1", kind: "Pod", metadata: { name }, spec });
    await this.pod(name, () => true);
    this.remove(name);
    await until(async () =>
      (await this.status()).pods.every((it) => it.pod !== `default/${name}` || it.waitingFor?.includes("source")),
    );
  }
}
