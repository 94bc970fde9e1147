import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { existsSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import { connect } from "node:tls";
import { expect } from "vitest";
import { apiProxy } from "../../harness/cluster/api-proxy.ts";
import { ADDRESS, isReady } from "../../harness/cluster/cluster.ts";
import { test } from "../../harness/cluster/fixtures.ts";
import { IMAGE, pod } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { mountsUnder, put, read, sh, until } from "../../harness/util.ts";

suite("a node's credentials and its endpoint", ["kubernetes", "containerd", "loop"], () => {
  test("the certificate that kubeadm init embeds is put where kubeadm looks, and a year is not cut short", async ({
    cluster,
    member,
  }) => {
    const node = member({ config: { rotateCertificates: true } });
    sh(
      `cd "$1"; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 -keyout year.key -out year.crt \
        -subj /O=system:nodes/CN=system:node:$2 -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE 2>/dev/null`,
      cluster.directory,
      node.name,
    );
    const [cert, key] = ["year.crt", "year.key"].map((file) => read(cluster.directory, file));
    const document = JSON.parse(read(cluster.kubeconfig(node.name)));
    document.users[0].user = { "client-certificate-data": btoa(cert), "client-key-data": btoa(key) };
    const kubeconfig = put(join(node.directory, "kubelet.conf"), JSON.stringify(document));
    await node.start(`--kubeconfig=${kubeconfig}`);
    await cluster.nodeReady(node.name);
    const current = join(node.directory, "pki/kubelet-client-current.pem");
    await until(() => existsSync(current));
    expect([read(current), sh('stat -L -c %a "$1"', current)]).toEqual([cert + key, "600"]);
    // Node turns a timer that is too long into one of 1 ms.
    expect((await cluster.get("/apis/certificates.k8s.io/v1/certificatesigningrequests")).items).toEqual([]);
  });

  test("a node joins with a bootstrap token, and rotates its certificate without dropping out", async ({
    cluster,
    member,
  }) => {
    const bind = (role, group) =>
      cluster.kubectl([
        "create",
        "clusterrolebinding",
        role.replaceAll(":", "-"),
        `--clusterrole=${role}`,
        `--group=${group}`,
      ]);
    const approver = "system:certificates.k8s.io:certificatesigningrequests";
    await Promise.all([
      bind("system:node-bootstrapper", "system:bootstrappers"),
      bind(`${approver}:nodeclient`, "system:bootstrappers"),
      bind(`${approver}:selfnodeclient`, "system:nodes"),
    ]);
    const stringData = {
      "token-id": "abcdef",
      "token-secret": "0123456789abcdef",
      "usage-bootstrap-authentication": "true",
    };
    await cluster.request("POST", "/api/v1/namespaces/kube-system/secrets", {
      metadata: { name: "bootstrap-token-abcdef" },
      type: "bootstrap.kubernetes.io/token",
      stringData,
    });
    const node = member({ config: { rotateCertificates: true, nodeLeaseDurationSeconds: 4 } });
    await node.start(
      `--kubeconfig=${node.directory}/kubelet.conf`,
      `--bootstrap-kubeconfig=${cluster.kubeconfig("abcdef.0123456789abcdef")}`,
    );
    await cluster.nodeReady(node.name);

    const current = join(node.directory, "pki/kubelet-client-current.pem");
    const first = readlinkSync(current);
    const { validTo, subject } = new X509Certificate(read(current));
    const renewed = async () =>
      Date.parse(
        (await cluster.get(`/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases/${node.name}`)).spec
          .renewTime,
      );
    await until(async () => (await renewed()) > Date.parse(validTo) + 1000, { everyMs: 250 });
    expect([readlinkSync(current) === first, subject, isReady(await cluster.node(node.name))]).toEqual([
      false,
      `O=system:nodes\nCN=system:node:${node.name}`,
      true,
    ]);
    expect(node.log).not.toContain("401");
  });

  test("bad credentials give one line that names the server and the cause; the endpoint gives 401 and 403", async ({
    cluster,
    member,
  }) => {
    const node = member();
    const kubeconfig = join(node.directory, "changing.conf");
    await node.start(`--kubeconfig=${kubeconfig}`);
    for (const [given, words] of [
      [undefined, `${kubeconfig} cannot be used`],
      [cluster.kubeconfig(node.name, { ca: "other.crt" }), `${cluster.server} is not trusted`],
      [cluster.kubeconfig("wrong"), `${cluster.server} does not accept`],
    ]) {
      if (given) put(kubeconfig, read(given));
      await until(() => node.log.includes(words));
      expect(node.log.split(words)).toHaveLength(2);
    }
    put(kubeconfig, read(cluster.kubeconfig(node.name)));
    await cluster.nodeReady(node.name);

    const statusFor = async (token) =>
      (await cluster.request("GET", "/pods", undefined, { token, server: `https://${ADDRESS}:10250` })).status;
    expect([
      await statusFor(""),
      await statusFor("wrong"),
      await statusFor("nobody"),
      await statusFor("admin"),
    ]).toEqual([401, 401, 403, 200]);
  });

  test("a pod whose token is refused has nothing mounted for it, and can be deleted", async ({ cluster, member }) => {
    const refuse = ({ url }, response) => url.endsWith("/token") && !!response.writeHead(500).end("no signing key");
    const proxy = await apiProxy(cluster, refuse);
    const node = member();
    await node.start(`--kubeconfig=${cluster.kubeconfig(node.name, { server: proxy.server })}`);
    await cluster.apply(pod("tokenless", {}, { nodeName: node.name }));
    expect((await node.problem("ApiServerError")).message).toContain("no signing key");
    expect(mountsUnder(node.root)).toEqual([]);
    await cluster.request("DELETE", "pods/tokenless");
    await node.clean();
    await cluster.gone("pods/tokenless");
    proxy.close();
  });

  test("a tokenFile is read, beside the kubeconfig, and again when it changes", async ({ cluster, member }) => {
    const node = member({ config: { nodeLeaseDurationSeconds: 2 } });
    const document = JSON.parse(read(cluster.kubeconfig(node.name)));
    document.users[0].user = { tokenFile: "token" };
    // This user is let in, and may do nothing: no 401 tells that the token is out of date.
    put(join(node.directory, "token"), "nobody\n");
    await node.start(`--kubeconfig=${put(join(node.directory, "kubeconfig"), JSON.stringify(document))}`);
    await until(() => node.log.includes('User "nobody"'));
    put(join(node.directory, "token"), `${node.name}\n`);
    await cluster.nodeReady(node.name);
  });

  test("a renewed serving certificate is taken up once its key has come too", async ({ cluster, member }) => {
    const node = member();
    const install = (name, type) =>
      put(join(node.directory, `serving.${type}`), read(cluster.directory, `${name}.${type}`));
    await node.start(
      `--tls-cert-file=${install("server", "crt")}`,
      `--tls-private-key-file=${install("server", "key")}`,
    );
    const served = async () => {
      const socket = connect({ host: ADDRESS, port: 10250, rejectUnauthorized: false });
      await once(socket, "secureConnect");
      const { subject } = socket.getPeerCertificate();
      socket.destroy();
      return subject.CN;
    };
    install("admin", "crt");
    expect(await served()).toBe("kube-apiserver");
    install("admin", "key");
    expect(await served()).toBe("admin");
  });

  test("the kubelet's routes are served in each spelling", async ({ cluster, member, runtime }) => {
    const node = await member({ runtime }).start();
    const readinessProbe = { exec: { command: ["true"] }, periodSeconds: 1 };
    await cluster.apply(pod("probed", {}, { nodeName: node.name, main: { readinessProbe } }));
    const { uid } = (await cluster.pod("probed")).metadata;
    const get = async (path) =>
      (await cluster.request("GET", path, undefined, { server: `https://${ADDRESS}:10250` })).body;
    for (const path of ["/pods", "/pods/", "/runningpods/"])
      expect((await get(path)).items.map(({ metadata }) => metadata.uid)).toEqual([uid]);
    expect((await cluster.node(node.name)).status.images[0].names).toContain(IMAGE);
    expect([await get("/healthz/ping"), await get("/metrics/cadvisor")]).toEqual([
      "ok",
      "volumelet does not serve /metrics/cadvisor",
    ]);
    expect(await get("/metrics/probes")).toContain(
      `prober_probe_total{container="main",namespace="default",pod="probed",pod_uid="${uid}",probe_type="Readiness",result="successful"} `,
    );
  });
});
