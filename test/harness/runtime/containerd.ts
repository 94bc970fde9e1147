// A private containerd with a busybox image, and a client for it that shares no code with the agent's.
import { createHash } from "node:crypto";
import { copyFileSync, existsSync, mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { IMAGE } from "../objects.ts";
import { TOP, UNPACKED } from "../tools.ts";
import { Daemon, directoryWith, put, run, sh, until } from "../util.ts";

export const SECOND_IMAGE = "volumelet.test/busybox:2";
export const sha256 = (bytes) => `sha256:${createHash("sha256").update(bytes).digest("hex")}`;

/** The one layer and the config of an image. */
export function busyboxImage(config = {}) {
  const tree = directoryWith({
    "etc/passwd": "root:x:0:0::/:/bin/sh\napp:x:1234:1234::/:/bin/sh\n",
    "etc/group": "root:x:0:\napp:x:1234:\n",
  });
  for (const name of ["bin", "tmp"]) mkdirSync(join(tree, name));
  const unpacked = join(UNPACKED, "usr/bin/busybox");
  copyFileSync(existsSync(unpacked) ? unpacked : "/bin/busybox", join(tree, "bin/busybox"));
  for (const applet of sh('"$1" --list', join(tree, "bin/busybox")).split("\n"))
    if (applet !== "busybox") symlinkSync("busybox", join(tree, "bin", applet));
  sh('chmod 755 "$1"; chmod 1777 "$1/tmp"; tar -C "$1" -cf "$1.tar" .', tree);
  const layer = readFileSync(`${tree}.tar`);
  const architecture = process.arch === "x64" ? "amd64" : process.arch;
  const rootfs = { type: "layers", diff_ids: [sha256(layer)] };
  return {
    layer,
    config: JSON.stringify({
      architecture,
      os: "linux",
      rootfs,
      config: { Env: ["PATH=/bin"], Cmd: ["sleep", "99999999"], ...config },
    }),
  };
}

export class Containerd {
  /** `prefix` runs it in other namespaces. `subnet` is the third number of the pods' addresses. */
  static async start({ prefix = [], subnet = 0, config = "" } = {}) {
    const runtime = new Containerd(prefix, subnet, config);
    await runtime.restart();
    const { layer, config: image } = busyboxImage();
    const index = JSON.stringify([{ Config: "config.json", RepoTags: [IMAGE, SECOND_IMAGE], Layers: ["layer.tar"] }]);
    const archive = directoryWith({ "layer.tar": layer, "config.json": image, "manifest.json": index });
    sh('tar -C "$1" -cf "$1.tar" .', archive);
    await runtime.#ctr("images", "import", `${archive}.tar`);
    await until(async () => (await runtime.images.ImageStatus({ image: { image: SECOND_IMAGE } })).image);
    return runtime;
  }

  constructor(prefix, subnet, extra) {
    this.prefix = prefix;
    this.directory = directoryWith();
    this.socket = join(this.directory, "containerd.sock");
    this.endpoint = `unix://${this.socket}`;
    this.#writeNetwork(subnet);
    this.#writeConfig(extra);
    this.#connect();
  }

  #writeNetwork(subnet) {
    const ipam = {
      type: "host-local",
      dataDir: join(this.directory, "ipam"),
      ranges: [[{ subnet: `10.88.${subnet}.0/24` }]],
      routes: [{ dst: "0.0.0.0/0" }],
    };
    const plugins = [
      { type: "bridge", bridge: `cni${subnet}`, isGateway: true, ipam },
      { type: "portmap", capabilities: { portMappings: true } },
    ];
    put(join(this.directory, "cni/10-test.conflist"), JSON.stringify({ cniVersion: "0.4.0", name: "test", plugins }));
    // Debian's package leaves this link to its install script.
    mkdirSync(join(this.directory, "bin"));
    symlinkSync("/usr/sbin/xtables-legacy-multi", join(this.directory, "bin/iptables"));
  }

  #writeConfig(extra) {
    put(
      join(this.directory, "config.toml"),
      `version = 2
root = "${this.directory}/root"
state = "${this.directory}/state"
disabled_plugins = ["io.containerd.internal.v1.opt"]
[grpc]
address = "${this.socket}"
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "${IMAGE}"
restrict_oom_score_adj = true
[plugins."io.containerd.grpc.v1.cri".cni]
bin_dir = "/usr/lib/cni"
conf_dir = "${this.directory}/cni"
${extra}`,
    );
  }

  #connect() {
    const { runtime } = grpc.loadPackageDefinition(
      loadSync(join(TOP, "cri/runtime.proto"), { longs: Number, enums: String, defaults: true }),
    );
    const connect = (Service) => {
      const client = new Service(this.endpoint, grpc.credentials.createInsecure(), {
        "grpc.initial_reconnect_backoff_ms": 50,
        "grpc.max_reconnect_backoff_ms": 100,
      });
      return Object.fromEntries(
        Object.keys(Service.service).map((name) => [name, promisify(client[name].bind(client))]),
      );
    };
    this.cri = connect(runtime.v1.RuntimeService);
    this.images = connect(runtime.v1.ImageService);
  }

  async restart() {
    await this.stop();
    const [file, ...args] = [...this.prefix, "containerd", "--config", join(this.directory, "config.toml")];
    this.daemon = new Daemon(file, args, {
      env: { ...process.env, PATH: `${this.directory}/bin:${process.env.PATH}` },
    });
    await until(() => this.cri.ListPodSandbox({})).catch((error) => {
      throw new Error(this.daemon.log, { cause: error });
    });
  }

  /** Containers go on running. */
  async stop() {
    await this.daemon?.stop();
  }

  async sandboxes(podName) {
    const { items } = await this.cri.ListPodSandbox({});
    return items.filter(({ metadata }) => podName === undefined || metadata.name === podName);
  }

  /** The statuses of a pod's containers, the newest first. */
  async containers(podName, name) {
    const labelSelector = {};
    if (podName) labelSelector["io.kubernetes.pod.name"] = podName;
    if (name) labelSelector["io.kubernetes.container.name"] = name;
    const { containers } = await this.cri.ListContainers({ filter: { labelSelector } });
    const statuses = await Promise.all(
      containers.map(({ id }) =>
        this.cri.ContainerStatus({ id }).then(
          ({ status }) => ({ id, ...status }),
          // It was removed after the list.
          (error) => (error.code === grpc.status.NOT_FOUND ? [] : Promise.reject(error)),
        ),
      ),
    );
    return statuses.flat().sort((a, b) => b.createdAt - a.createdAt);
  }

  /** The ids of containerd's own tasks, whether or not CRI shows them. */
  async tasks() {
    return (await this.#ctr("tasks", "ls", "--quiet")).split("\n").filter(Boolean);
  }

  async #ctr(...command) {
    const [file, ...args] = [...this.prefix, "ctr", "-a", this.socket, "-n", "k8s.io", ...command];
    const { status, stdout, stderr } = await run(file, args);
    if (status !== 0) throw new Error(stderr);
    return stdout;
  }

  /** Waits for a container to run, and gives its status. */
  running(podName, name = "main") {
    return until(
      async () => (await this.containers(podName, name)).find(({ state }) => state === "CONTAINER_RUNNING"),
      { everyMs: 30 },
    );
  }

  /** What a script prints in a running container. It throws if the script fails. */
  async exec(podName, script, name = "main") {
    const { id } = await this.running(podName, name);
    const { stdout, stderr, exitCode } = await this.cri.ExecSync({
      containerId: id,
      cmd: ["sh", "-ec", script],
      timeout: 30,
    });
    if (exitCode !== 0) throw new Error(`exit ${exitCode}: ${stdout}${stderr}`);
    return stdout.toString().trim();
  }

  async removeAll() {
    await Promise.all(
      (await this.sandboxes()).map(({ id }) =>
        this.cri.StopPodSandbox({ podSandboxId: id }).then(() => this.cri.RemovePodSandbox({ podSandboxId: id })),
      ),
    );
  }
}
