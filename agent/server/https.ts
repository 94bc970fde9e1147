import { readFileSync } from "node:fs";
import { STATUS_CODES } from "node:http";
import { createServer } from "node:https";
import type { Duplex } from "node:stream";
import type { SecureContextOptions } from "node:tls";
import { messageOf } from "../../lib/errors.ts";
import type { Api } from "../cluster/api/api.ts";
import type { Agent } from "../node/agent.ts";
import { Gate } from "./auth.ts";
import { expectLog, expectRunning } from "./container-checks.ts";
import { type Handler, HttpError, listen, routes, serving, statusFor, urlOf } from "./http.ts";
import { configz } from "./routes/configz.ts";
import { allPods, runningPods } from "./routes/pods.ts";
import { summary } from "./routes/stats-summary.ts";
import { followCertificates, servingCertificate } from "./serving-certificate.ts";
import { passStream, serveLogs } from "./streams.ts";

/** Routes of the kubelet that have no counterpart here. */
const UNSUPPORTED = /^\/(metrics\/(cadvisor|resource|slis)|logs|run|checkpoint|debug|flagz|statusz)(\/|$)/;

/** Answers a request to upgrade, whose socket no longer has a response of its own. */
function refuseUpgrade(socket: Duplex, error: unknown): void {
  const status = statusFor(error);
  const text = messageOf(error);
  socket.end(
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\ncontent-length: ${Buffer.byteLength(text)}\r\nconnection: close\r\n\r\n${text}`,
  );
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
    "/pods": () => allPods(agent),
    "/runningpods": () => {
      expectDebugging();
      return runningPods(agent);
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
      refuseUpgrade(socket, error);
    }
  });
  // Without a host, Node listens on IPv6 and IPv4 alike, as the kubelet does for this address.
  return listen(server, { host: config.address === "0.0.0.0" ? undefined : config.address, port: config.port });
}
