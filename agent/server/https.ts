import { X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { STATUS_CODES } from "node:http";
import { createServer, type Server } from "node:https";
import { join } from "node:path";
import type { SecureContextOptions } from "node:tls";
import { ifExists, messageOf } from "../../lib/errors.ts";
import type { Api } from "../cluster/api/api.ts";
import { statusOf } from "../cluster/pods/status.ts";
import { SETTINGS, type Setting } from "../config/settings.ts";
import { duration } from "../config/values.ts";
import type { Agent } from "../node/agent.ts";
import type { PodWorker } from "../pods/lifecycle/worker.ts";
import { volumesOf } from "../pods/status/report.ts";
import { Gate } from "./auth.ts";
import { expectLog, expectRunning } from "./container-checks.ts";
import { type Handler, HttpError, listen, routes, serving, urlOf } from "./http.ts";
import { passStream, serveLogs } from "./streams.ts";

/** Routes of the kubelet that have no counterpart here. */
const UNSUPPORTED = /^\/(metrics\/(cadvisor|resource|slis)|logs|run|checkpoint|debug|flagz|statusz)(\/|$)/;

/** The given certificate, or else a self-signed one in the kubelet's place for it. */
async function servingCertificate({ config, host, machine }: Agent): Promise<{ key: string; cert: string }> {
  if (config.tlsCertFile)
    return { cert: readFileSync(config.tlsCertFile, "utf8"), key: readFileSync(config.tlsKeyFile, "utf8") };
  const [certFile, keyFile] = [join(config.certDir, "kubelet.crt"), join(config.certDir, "kubelet.key")];
  const [cert, key] = [certFile, keyFile].map((path) => ifExists(() => readFileSync(path, "utf8")));
  if (cert && key && Date.parse(new X509Certificate(cert).validTo) > Date.now()) return { cert, key };
  const made = await (await import("../cluster/api/x509.ts")).selfSigned(machine.name, machine.addresses);
  // On a full disk it serves all the same, and the next start makes another.
  await host
    .writeFile({ path: keyFile, data: made.key })
    .then(() => host.writeFile({ path: certFile, data: made.cert, mode: 0o644 }))
    .catch(() => {});
  return made;
}

/** Takes up renewed certificates and authorities. The files are looked at when a caller comes, so an idle node does nothing. */
function followCertificates(server: Server, { config }: Agent, first: SecureContextOptions): void {
  const read = (path: string, otherwise: unknown): unknown => (path ? readFileSync(path, "utf8") : otherwise);
  let inForce = JSON.stringify(first);
  server.prependListener("connection", () => {
    try {
      const key = read(config.tlsCertFile && config.tlsKeyFile, first.key);
      const now = {
        ...first,
        key,
        cert: read(config.tlsCertFile, first.cert),
        ca: read(config.clientCaFile, undefined),
      };
      if (JSON.stringify(now) === inForce || [now.key, now.cert, now.ca].includes("")) return;
      server.setSecureContext(now as SecureContextOptions);
      inForce = JSON.stringify(now);
    } catch {
      // Only one file of the pair has been replaced so far. The old pair serves meanwhile.
    }
  });
}

/** What the runtime runs, as the kubelet lists it: names and images alone. */
function runningPods({ pods }: Agent): object[] {
  return pods.workers.flatMap(({ identity, containers }) => {
    const running = containers?.state.containers.filter(({ state }) => state === "running") ?? [];
    const spec = { containers: running.map(({ name, image }) => ({ name, image, resources: {} })) };
    return identity && running.length > 0 ? { metadata: identity, spec, status: {} } : [];
  });
}

/** Monitoring agents tell a static pod from the cluster's by `config.source`. */
function listedPod(worker: PodWorker): object[] {
  const { pod, listed, startTime, changedAt } = worker;
  if (!pod || !listed) return [];
  const annotations = {
    "kubernetes.io/config.source": "api",
    "kubernetes.io/config.seen": new Date(startTime ?? changedAt).toISOString(),
    ...pod.metadata.annotations,
  };
  return [{ ...pod, metadata: { ...pod.metadata, annotations }, status: statusOf(worker) }];
}

const podList = (items: object[]): object => ({ kind: "PodList", apiVersion: "v1", metadata: {}, items });

/** The settings in force, as a KubeletConfiguration. The manifest URL and its headers may hold secrets. */
function configz({ config }: Agent): object {
  const kubeletconfig: Record<string, unknown> = {};
  for (const [key, { field, parse }] of Object.entries<Setting<unknown>>(SETTINGS)) {
    if (!field || field.startsWith("staticPodURL")) continue;
    const names = field.split(".");
    const parent = names
      .slice(0, -1)
      .reduce(
        (at, name) => Object.assign(at, { [name]: at[name] ?? {} })[name] as Record<string, unknown>,
        kubeletconfig,
      );
    const value = config[key as keyof typeof config];
    parent[names.at(-1) ?? ""] = parse === duration ? `${Number(value) / 1000}s` : value;
  }
  return { kubeletconfig };
}

async function summary(agent: Agent): Promise<object> {
  const { monitor, volumeView, config, pods, machine, host } = agent;
  await monitor.measure(volumeView.actual.mounts(), { maxAgeMs: config.volumeStatsMs, waitMs: 2000 });
  const time = new Date().toISOString();
  const statsOf = (uid: string): object[] =>
    volumesOf(uid, agent).flatMap(({ name, claim, usage }) => {
      const [[namespace, claimName], { abnormal, ...figures }] = [claim?.split("/") ?? [], usage ?? {}];
      return usage
        ? {
            time,
            name,
            ...figures,
            ...(claim && { pvcRef: { name: claimName, namespace } }),
            ...(abnormal && { volumeHealthStats: { abnormal: true } }),
          }
        : [];
    });
  return {
    node: { nodeName: machine.name, fs: { time, ...(await host.usage(host.layout.root, "filesystem")) } },
    pods: pods.workers.flatMap(({ uid, identity, startTime = Date.now() }) =>
      identity
        ? { podRef: identity, startTime: new Date(startTime).toISOString(), containers: [], volume: statsOf(uid) }
        : [],
    ),
  };
}

/** The endpoint that the API server and monitoring reach the node by. Resolves with a function that closes it. */
export async function serveHttps(agent: Agent, api: Api, open: Record<string, Handler>): Promise<() => void> {
  const { config, machine, pods } = agent;
  const gate = new Gate(api, config, machine.name);
  const expectDebugging = (): void => {
    if (!config.debuggingHandlers) throw new HttpError(405, "Debug endpoints are disabled.");
  };
  const table = routes({
    ...open,
    "/pods": () => podList(pods.workers.flatMap(listedPod)),
    "/runningpods": () => {
      expectDebugging();
      return podList(runningPods(agent));
    },
    "/configz": () => configz(agent),
    "/stats/summary": () => summary(agent),
  });
  const handler: Handler = async (url, request, response) => {
    await gate.admit(request, url);
    if (UNSUPPORTED.test(url.pathname)) throw new HttpError(404, `volumelet does not serve ${url.pathname}`);
    if (!url.pathname.startsWith("/containerLogs/")) return table(url, request, response);
    expectDebugging();
    expectLog(pods, url);
    return serveLogs(agent, url, response);
  };
  const secure: SecureContextOptions = {
    ...(await servingCertificate(agent)),
    ca: config.clientCaFile ? readFileSync(config.clientCaFile, "utf8") : undefined,
    minVersion: config.tlsMinVersion === "VersionTLS13" ? "TLSv1.3" : "TLSv1.2",
  };
  const server = createServer(
    { ...secure, requestCert: !!config.clientCaFile, rejectUnauthorized: false },
    serving(handler),
  );
  followCertificates(server, agent, secure);
  server.on("upgrade", async (request, socket, head) => {
    socket.on("error", () => {});
    try {
      await gate.admit(request, urlOf(request));
      expectDebugging();
      expectRunning(pods, urlOf(request));
      await passStream(agent, urlOf(request), request, socket, head);
    } catch (error) {
      const [status, text] = [error instanceof HttpError ? error.status : 500, messageOf(error)];
      socket.end(
        `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\ncontent-length: ${Buffer.byteLength(text)}\r\nconnection: close\r\n\r\n${text}`,
      );
    }
  });
  // Without a host, Node listens on IPv6 and IPv4 alike, as the kubelet does for this address.
  return listen(server, { host: config.address === "0.0.0.0" ? undefined : config.address, port: config.port });
}
