/** The Unix socket over which the commands reach the agent. Only the agent's own user can open it. */
import { chmodSync, unlinkSync } from "node:fs";
import { createServer, request } from "node:http";
import { hasCode, ifExists } from "../../lib/errors.ts";
import { socketPath, withSocketPath } from "../../lib/socket-path.ts";
import type { Layout } from "../../plugins/host/layout.ts";
import { type Handler, listen, serving } from "./http.ts";

const pathOf = (layout: Layout): string => layout.own("agent.sock");

export async function serveControl(layout: Layout, handler: Handler): Promise<() => void> {
  // The caller holds the lock, so a socket that is there is a dead agent's.
  ifExists(() => unlinkSync(pathOf(layout)));
  chmodSync(layout.own(), 0o700);
  const short = socketPath(pathOf(layout));
  const close = await listen(createServer({ requestTimeout: 0 }, serving(handler)), { path: short.path });
  chmodSync(pathOf(layout), 0o600);
  return () => {
    close();
    short.close();
  };
}

/** The agent's answer, or `undefined` if no agent runs on this root directory. */
export async function askAgent<T>(
  layout: Layout,
  route: string,
  { body, timeoutMs = 10_000 }: { body?: unknown; timeoutMs?: number } = {},
): Promise<T | undefined> {
  const ask = (path: string): Promise<T> =>
    new Promise((resolve, reject) => {
      const options = {
        socketPath: path,
        path: route,
        method: body === undefined ? "GET" : "POST",
        timeout: timeoutMs,
        agent: false,
      };
      const call = request(options, async (response) => {
        const text = Buffer.concat(await response.toArray().catch(() => [])).toString();
        if (response.statusCode !== 200 || !response.complete)
          reject(new Error(text || "the agent stopped while it answered"));
        else resolve(response.headers["content-type"] === "application/json" ? JSON.parse(text) : text);
      });
      call.on("timeout", () => call.destroy(new Error(`the agent on ${layout.root} does not answer`)));
      call.on("error", reject).end(body === undefined ? undefined : JSON.stringify(body));
    });
  try {
    return await withSocketPath(pathOf(layout), ask);
  } catch (error) {
    if (hasCode(error, "ENOENT", "ECONNREFUSED")) return undefined;
    throw error;
  }
}
