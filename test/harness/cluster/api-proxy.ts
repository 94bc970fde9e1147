import { once } from "node:events";
import { createServer, request } from "node:https";
import { read } from "../util.ts";

/** Stands before a cluster's API server. `intercept(request, response)` returns true for what it keeps from the server. */
export async function apiProxy(cluster, intercept) {
  const key = read(cluster.directory, "server.key");
  const cert = read(cluster.directory, "server.crt");
  const proxy = createServer({ key, cert }, (incoming, outgoing) => {
    if (intercept(incoming, outgoing)) return;
    const { method, headers, url } = incoming;
    const onward = request(cluster.server + url, { method, headers, rejectUnauthorized: false }, (answer) => {
      outgoing.writeHead(answer.statusCode, answer.headers).flushHeaders();
      answer.on("error", () => outgoing.destroy()).pipe(outgoing);
    });
    incoming.pipe(onward).on("error", () => outgoing.destroy());
    outgoing.on("close", () => onward.destroy());
  });
  const url = new URL(cluster.server);
  await once(proxy.listen(0, url.hostname), "listening");
  url.port = proxy.address().port;
  return { server: url.origin, close: () => proxy.close().closeAllConnections() };
}
