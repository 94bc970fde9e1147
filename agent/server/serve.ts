import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { messageOf } from "../../lib/errors.ts";
import type { Agent } from "../node/agent.ts";
import { serveControl } from "./control.ts";
import { type Handler, HttpError, listen, routes, serving } from "./http.ts";
import { watchMetrics } from "./metrics/metrics.ts";
import { probeMetrics } from "./metrics/probe-metrics.ts";

/** `status` shows figures of this age, and waits this long for newer ones. A dead mount must not hold it up. */
const USAGE = { maxAgeMs: 2000, waitMs: 700 };

/** Serves the control socket, `/healthz` and `/metrics` on loopback, and in a cluster HTTPS. Returns how to close them. */
export async function serve(agent: Agent): Promise<() => void> {
  const { config, host, volumeView, monitor } = agent;
  const open: Record<string, Handler> = {
    "/healthz": () => "ok",
    "/healthz/ping": () => "ok",
    "/healthz/log": () => "ok",
    "/healthz/syncloop": () => "ok",
    "/metrics": watchMetrics(agent),
    "/metrics/probes": () => probeMetrics(agent.pods.workers),
  };
  const control = routes({
    ...open,
    "/released": () => agent.claims?.released() ?? [],
    "/prune": async (_url, request) => {
      if (request.method !== "POST") throw new HttpError(405, "POST the UIDs of the claims");
      return (await agent.claims?.prune((await json(request)) as string[])) ?? [];
    },
    "/status": async () => {
      await monitor.measure(volumeView.actual.mounts(), USAGE);
      return agent.status();
    },
  });
  // Neither of the local ones is worth leaving pods without an agent for: the disk may be full, or the port taken.
  const orWarn = (what: string, serve: Promise<() => void>): Promise<(() => void) | undefined> =>
    serve.catch((error) => {
      host.log.warn({ error: messageOf(error) }, `${what} is not served`);
      return undefined;
    });
  const { cluster } = agent;
  const closers = await Promise.all([
    cluster && config.enableServer ? (await import("./https.ts")).serveHttps(agent, cluster.api, open) : undefined,
    orWarn("the control socket", serveControl(host.layout, control)),
    config.healthzPort > 0
      ? orWarn(
          "/healthz",
          listen(createServer(serving(routes(open))), { host: config.healthzAddress, port: config.healthzPort }),
        )
      : undefined,
  ]);
  return () => {
    for (const close of closers) close?.();
  };
}
