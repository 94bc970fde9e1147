// A real control plane in the test's namespaces.
import { Agent, request } from "node:https";
import { join } from "node:path";
import { Daemon, directoryWith, put, run, sh, until } from "../util.ts";

/** The test's own address, on a bridge in its own network namespace. */
export const ADDRESS = "10.99.0.1";
const NODES = Array.from({ length: 12 }, (_, index) => `node-${index + 1}`);

function makeCertificates(directory) {
  const sign = (name, subject, extension) =>
    `openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -keyout ${name}.key -out ${name}.crt -subj ${subject} ${extension} 2>/dev/null`;
  const leaf = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE";
  const steps = [
    sign("ca", "/CN=test-ca", ""),
    sign("other", "/CN=other-ca", ""),
    sign("server", "/CN=kube-apiserver", `${leaf} -addext subjectAltName=IP:${ADDRESS}`),
    sign("admin", "/O=system:masters/CN=admin", leaf),
    "openssl ecparam -name prime256v1 -genkey -noout -out accounts.key",
  ];
  sh(`cd "$1"; ${steps.join("; ")}`, directory);
}

export class Cluster {
  directory = directoryWith();
  server = `https://${ADDRESS}:6443`;
  #agent = new Agent({ keepAlive: true });

  static async start({ controllerFlags = [] } = {}) {
    const cluster = new Cluster();
    const { directory } = cluster;
    sh(`ip link add nodes type bridge; ip address add ${ADDRESS}/24 dev nodes; ip link set nodes up`);
    makeCertificates(directory);
    const users = [
      "admin,admin,admin,system:masters",
      "nobody,nobody,nobody",
      ...NODES.map((name) => `${name},system:node:${name},${name},system:nodes`),
    ];
    put(join(directory, "tokens.csv"), users.join("\n"));
    cluster.admin = cluster.kubeconfig("admin");
    cluster.etcd = new Daemon("etcd", ["--data-dir=/run/etcd"], {
      env: { ...process.env, ETCD_UNSUPPORTED_ARCH: process.arch === "x64" ? undefined : process.arch },
    });
    await cluster.startApiServer();
    const common = [
      `--kubeconfig=${cluster.admin}`,
      "--leader-elect=false",
      "--secure-port=0",
      "--kube-api-qps=500",
      "--kube-api-burst=1000",
    ];
    cluster.scheduler = new Daemon("kube-scheduler", common);
    cluster.controllers = new Daemon("kube-controller-manager", [
      ...common,
      "--pvclaimbinder-sync-period=1s",
      `--root-ca-file=${directory}/ca.crt`,
      `--flex-volume-plugin-dir=${directory}/flex`,
      `--cluster-signing-cert-file=${directory}/ca.crt`,
      `--cluster-signing-key-file=${directory}/ca.key`,
      ...controllerFlags,
    ]);
    await until(
      async () => (await cluster.get("serviceaccounts/default")) && (await cluster.get("configmaps/kube-root-ca.crt")),
      { timeoutMs: 90_000, everyMs: 100 },
    );
    return cluster;
  }

  async startApiServer() {
    const file = (name) => join(this.directory, name);
    this.apiServer = new Daemon("kube-apiserver", [
      "--etcd-servers=http://127.0.0.1:2379",
      `--advertise-address=${ADDRESS}`,
      "--service-cluster-ip-range=10.96.0.0/24",
      "--allow-privileged",
      `--tls-cert-file=${file("server.crt")}`,
      `--tls-private-key-file=${file("server.key")}`,
      `--client-ca-file=${file("ca.crt")}`,
      `--token-auth-file=${file("tokens.csv")}`,
      `--service-account-key-file=${file("accounts.key")}`,
      `--service-account-signing-key-file=${file("accounts.key")}`,
      "--service-account-issuer=https://kubernetes.default.svc",
      `--kubelet-client-certificate=${file("admin.crt")}`,
      `--kubelet-client-key=${file("admin.key")}`,
      "--kubelet-preferred-address-types=InternalIP",
      "--authorization-mode=Node,RBAC",
      "--enable-admission-plugins=NodeRestriction",
      "--enable-bootstrap-token-auth",
    ]);
    await until(async () => (await this.request("GET", "/readyz")).status === 200, { timeoutMs: 90_000, everyMs: 200 });
  }

  /** Writes a kubeconfig, and gives its path. */
  kubeconfig(token, { ca = "ca.crt", server = this.server } = {}) {
    const clusters = [{ name: "test", cluster: { server, "certificate-authority": join(this.directory, ca) } }];
    const rest = {
      users: [{ name: "test", user: { token } }],
      contexts: [{ name: "test", context: { cluster: "test", user: "test" } }],
      "current-context": "test",
    };
    return put(
      join(this.directory, `${token}-${ca}.kubeconfig`),
      JSON.stringify({ apiVersion: "v1", kind: "Config", clusters, ...rest }),
    );
  }

  /** A path that does not start with a slash is in the default namespace. */
  request(method, path, body, { token = "admin", server = this.server } = {}) {
    const type = method === "PATCH" ? "application/merge-patch+json" : "application/json";
    const headers = { "content-type": type };
    if (token) headers.authorization = `Bearer ${token}`;
    const options = { method, headers, agent: this.#agent, rejectUnauthorized: false };
    return new Promise((resolve, reject) => {
      const finish = async (response) => {
        const text = Buffer.concat(await response.toArray()).toString();
        return {
          status: response.statusCode,
          body: response.headers["content-type"] === "application/json" ? JSON.parse(text) : text,
        };
      };
      const url = server + (path.startsWith("/") ? path : `/api/v1/namespaces/default/${path}`);
      request(url, options, (response) => finish(response).then(resolve, reject))
        .on("error", reject)
        .end(body && JSON.stringify(body));
    });
  }

  async get(path) {
    const { status, body } = await this.request("GET", path);
    return status === 200 ? body : undefined;
  }

  async kubectl(args, input) {
    const { status, stdout, stderr } = await run(
      "kubectl",
      [`--kubeconfig=${this.admin}`, `--cache-dir=${this.directory}/cache`, ...args],
      { input },
    );
    if (status !== 0) throw new Error(`kubectl ${args.join(" ")}: ${stdout}${stderr}`);
    return stdout.trim();
  }

  apply(...objects) {
    return this.kubectl(
      ["apply", "--validate=false", "-f", "-"],
      JSON.stringify({ apiVersion: "v1", kind: "List", items: objects.flat() }),
    );
  }

  /** Waits for a pod to meet a condition: by default, to be ready. */
  pod(name, condition = isReady) {
    const look = async () => {
      const found = await this.get(`pods/${name}`);
      if (found && condition(found)) return found;
      throw new Error(`pod ${name}: ${JSON.stringify(found?.status)}`);
    };
    return until(look, { timeoutMs: 60_000, everyMs: 50 });
  }

  gone(path) {
    return until(async () => (await this.request("GET", path)).status === 404, { timeoutMs: 60_000, everyMs: 50 });
  }

  node(name) {
    return this.get(`/api/v1/nodes/${name}`);
  }

  nodeReady(name) {
    const takesPods = (node) => isReady(node) && !node.spec.taints?.length;
    return until(async () => takesPods(await this.node(name)), { timeoutMs: 60_000, everyMs: 50 });
  }

  /** The flags with which either agent joins as this node. */
  flagsFor(name, node, { address = ADDRESS, config = {} } = {}) {
    const settings = {
      apiVersion: "kubelet.config.k8s.io/v1beta1",
      kind: "KubeletConfiguration",
      authentication: { x509: { clientCAFile: join(this.directory, "ca.crt") } },
      failCgroupV1: false,
      failSwapOn: false,
      cgroupsPerQOS: false,
      enforceNodeAllocatable: [],
      makeIPTablesUtilChains: false,
      resolvConf: "",
      clusterDNS: ["10.96.0.10"],
      clusterDomain: "cluster.local",
      podLogsDir: node.logs,
      evictionHard: { "memory.available": "1Mi" },
      imageGCHighThresholdPercent: 100,
      ...config,
    };
    return [
      `--config=${put(join(node.directory, "config.yaml"), JSON.stringify(settings))}`,
      `--kubeconfig=${this.kubeconfig(name)}`,
      `--hostname-override=${name}`,
      `--node-ip=${address}`,
      `--root-dir=${node.root}`,
      `--cert-dir=${node.directory}/pki`,
      `--pod-manifest-path=${node.manifests}`,
      `--volume-plugin-dir=${node.drivers}`,
      "--healthz-port=0",
      `--container-runtime-endpoint=${node.runtime?.endpoint ?? "none"}`,
    ];
  }
}

export const isReady = (object) =>
  !!object?.status?.conditions?.some(({ type, status }) => type === "Ready" && status === "True");
