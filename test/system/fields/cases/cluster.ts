import { X509Certificate } from "node:crypto";
import { request } from "node:https";
import { join } from "node:path";
import { expect } from "vitest";
import { units } from "../../../../lib/kubernetes/quantity.ts";
import { apiProxy } from "../../../harness/cluster/api-proxy.ts";
import { ADDRESS, isReady } from "../../../harness/cluster/cluster.ts";
import { pod } from "../../../harness/objects.ts";
import { Containerd } from "../../../harness/runtime/containerd.ts";
import { read, until } from "../../../harness/util.ts";
import { becomes, growsBy, sets, shownBy } from "../harness/case.ts";
import { ofConfig } from "./config.ts";

const MANAGED = "volumes.kubernetes.io/controller-managed-attach-detach";
const TAINT = { key: "fields.test/own", value: "yes", effect: "NoSchedule" };
const GATE = "fields.test/open";

/** Joins the cluster through a proxy that notes each request. */
const joinAs = (number) => async (stage) => {
  const { cluster, node } = stage;
  stage.nodeName = `node-${number}`;
  stage.apiCalls = [];
  const { server } = await apiProxy(cluster, ({ method, url }) => {
    stage.apiCalls.push(`${method} ${url}`);
    return false;
  });
  stage.config.port = 10_300 + number;
  stage.flags.push(
    `--kubeconfig=${cluster.kubeconfig(stage.nodeName, { server })}`,
    `--hostname-override=${stage.nodeName}`,
    `--node-ip=${ADDRESS}`,
    `--cert-dir=${node.directory}/pki`,
  );
};

const nodeHas = (look, expected) =>
  becomes(async ({ cluster, nodeName }) => look(await cluster.node(nodeName)), expected);
const withheld =
  (resource) =>
  ({ status }) =>
    units(status.capacity[resource]) - units(status.allocatable[resource]);
const callsTo =
  (words) =>
  ({ apiCalls }) =>
    apiCalls.filter((call) => call.includes(words)).length;
const fileOf =
  (name) =>
  ({ cluster }) =>
    join(cluster.directory, name);
const bearer = (token) => ({ headers: { authorization: `Bearer ${token}` } });

/** Asks the node's HTTPS endpoint. Gives the status and the server's certificate, or the error's code as the status. */
function ask({ config }, path, options = {}) {
  return new Promise((resolve) => {
    const where = { host: ADDRESS, port: config.port, path, agent: false, rejectUnauthorized: false };
    request({ ...where, ...options }, (response) => {
      resolve({ status: response.statusCode, certificate: response.socket.getPeerCertificate() });
      response.resume();
    })
      .on("error", ({ code }) => resolve({ status: code }))
      .end();
  });
}
const answers = (path, options, status) => becomes(async (stage) => (await ask(stage, path, options)).status, status);

/** An answer that is kept would be asked for once at most. */
const asksAgain = (token, status, review) => async (stage) => {
  await answers("/metrics", bearer(token), status)(stage);
  const before = callsTo(review)(stage);
  for (let round = 0; round < 5; round++) await ask(stage, "/metrics", bearer(token));
  expect(callsTo(review)(stage) - before).toBeGreaterThan(1);
};

const presentsServerCertificate = async (stage) => {
  const { fingerprint256 } = new X509Certificate(read(stage.cluster.directory, "server.crt"));
  await becomes(async () => (await ask(stage, "/healthz")).certificate.fingerprint256, fingerprint256)();
};

const reportsOften = async (stage) => {
  await nodeHas(isReady, true)(stage);
  await growsBy(10, callsTo(`/nodes/${stage.nodeName}/status`))(stage);
};

/** Creates a pod with the scene's spec, or another, on the scene's node. */
async function create({ cluster, nodeName }, name, spec) {
  const { status, body } = await cluster.request("POST", "pods", { ...pod(name), spec: { ...spec, nodeName } });
  expect(status, JSON.stringify(body)).toBe(201);
}

export const IN_A_CLUSTER = [
  {
    about: "the Node",
    before: joinAs(1),
    cases: ofConfig({
      maxPods: sets(
        7,
        nodeHas(({ status }) => status.allocatable.pods, "7"),
      ),
      kubeReserved: sets({ cpu: "1" }, nodeHas(withheld("cpu"), 1)),
      systemReserved: sets({ "ephemeral-storage": "7Mi" }, nodeHas(withheld("ephemeral-storage"), 7 << 20)),
      evictionHard: sets({ "memory.available": "7Mi" }, nodeHas(withheld("memory"), 7 << 20)),
      providerID: sets(
        "fields://7",
        nodeHas(({ spec }) => spec.providerID, "fields://7"),
      ),
      registerWithTaints: sets(
        [TAINT],
        nodeHas(({ spec }) => spec.taints, expect.arrayContaining([TAINT])),
      ),
      enableControllerAttachDetach: sets(
        false,
        nodeHas(({ metadata }) => metadata.annotations?.[MANAGED] === "true", false),
      ),
      nodeLeaseDurationSeconds: sets(77, async ({ cluster, nodeName }) => {
        const lease = await until(() =>
          cluster.get(`/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases/${nodeName}`),
        );
        expect(lease.spec.leaseDurationSeconds).toBe(77);
      }),
      nodeStatusUpdateFrequency: sets("100ms", reportsOften),
      nodeStatusReportFrequency: sets("100ms", reportsOften),
      enableServer: sets(false, async (stage) => {
        await nodeHas(isReady, true)(stage);
        expect((await ask(stage, "/healthz")).status).toBe("ECONNREFUSED");
      }),
    }),
  },
  {
    about: "an endpoint that asks the API server",
    before: joinAs(2),
    cases: ofConfig({
      port: sets(10_777, answers("/healthz", { port: 10_777 }, 401)),
      address: sets(ADDRESS, async (stage) => {
        await answers("/healthz", {}, 401)(stage);
        expect((await ask(stage, "/healthz", { host: "127.0.0.1" })).status).toBe("ECONNREFUSED");
      }),
      tlsCertFile: sets(fileOf("server.crt"), presentsServerCertificate),
      tlsPrivateKeyFile: sets(fileOf("server.key"), presentsServerCertificate),
      tlsMinVersion: sets("VersionTLS13", answers("/healthz", { maxVersion: "TLSv1.2" }, "EPROTO")),
      enableDebuggingHandlers: sets(false, answers("/containerLogs/default/web/main", bearer("admin"), 405)),
      "authentication.x509.clientCAFile": sets(fileOf("ca.crt"), (stage) => {
        const cert = read(stage.cluster.directory, "admin.crt");
        const key = read(stage.cluster.directory, "admin.key");
        return answers("/pods", { cert, key }, 200)(stage);
      }),
      "authentication.webhook.cacheTTL": sets("1ms", asksAgain("admin", 200, "tokenreviews")),
      "authorization.webhook.cacheAuthorizedTTL": sets("1ms", asksAgain("admin", 200, "subjectaccessreviews")),
      "authorization.webhook.cacheUnauthorizedTTL": sets("1ms", asksAgain("nobody", 403, "subjectaccessreviews")),
    }),
  },
  {
    about: "an endpoint that does not ask",
    before: joinAs(3),
    cases: ofConfig({
      "authentication.anonymous.enabled": sets(true, answers("/pods", {}, 200)),
      "authorization.mode": sets("AlwaysAllow", answers("/pods", {}, 200)),
      // If it were reviewed, an unknown token would get 401.
      "authentication.webhook.enabled": sets(false, answers("/pods", bearer("unknown"), 200)),
    }),
  },
  {
    about: "a Node that someone else makes",
    before: joinAs(4),
    cases: ofConfig({
      registerNode: sets(false, async (stage) => {
        await until(() => callsTo("GET /api/v1/nodes/node-4")(stage) >= 2);
        const { status } = await stage.cluster.request("POST", "/api/v1/nodes", { metadata: { name: "node-4" } });
        expect(status).toBe(201);
        await nodeHas(isReady, true)(stage);
      }),
    }),
  },
  {
    about: "a pod of the API server",
    before: async (stage) => {
      await joinAs(5)(stage);
      stage.containerd = await Containerd.start();
      stage.config.containerRuntimeEndpoint = stage.containerd.endpoint;
      await stage.cluster.request("POST", "services", { metadata: { name: "shop" }, spec: { ports: [{ port: 80 }] } });
    },
    cases: {
      "PodSpec.readinessGates": sets([{ conditionType: GATE }], async (stage) => {
        await create(stage, "gated", stage.spec);
        const containersAreReady = ({ status }) =>
          status.conditions?.some((it) => it.type === "ContainersReady" && it.status === "True");
        const { status } = await stage.cluster.pod("gated", containersAreReady);
        expect(isReady({ status })).toBe(false);
        const conditions = [...status.conditions, { type: GATE, status: "True" }];
        await stage.cluster.request("PATCH", "pods/gated/status", { status: { conditions } });
        await stage.cluster.pod("gated");
      }),
      "PodSpec.enableServiceLinks": sets(false, async (stage) => {
        await create(stage, "unlinked", stage.spec);
        await create(stage, "linked", pod("linked").spec);
        expect(await stage.containerd.exec("linked", "echo $SHOP_SERVICE_PORT")).toBe("80");
        expect(await stage.containerd.exec("unlinked", "echo $SHOP_SERVICE_PORT")).toBe("");
      }),
    },
  },
  {
    about: "slow effects",
    cases: ofConfig({
      rotateCertificates: shownBy(
        "a node joins with a bootstrap token, and rotates its certificate without dropping out",
      ),
    }),
  },
];
