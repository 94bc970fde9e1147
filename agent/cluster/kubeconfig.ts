import { existsSync } from "node:fs";
import type { RequestOptions } from "node:https";
import type { ConnectionOptions } from "node:tls";
import { KubeConfig } from "@kubernetes/client-node/dist/config.js";
import { messageOf } from "../../plugins/errors.ts";

/** Where the API server is, and how to prove who is asking. */
export interface Access {
  server: URL;
  tls: Pick<ConnectionOptions, "ca" | "cert" | "key" | "servername" | "rejectUnauthorized">;
  headers: Record<string, string>;
}

/** Reads the current context of a kubeconfig, with its certificates, tokens and credential helpers. */
export async function readKubeconfig(path: string): Promise<Access> {
  const options: RequestOptions = {};
  try {
    if (!existsSync(path)) throw new Error("there is no such file");
    const config = new KubeConfig();
    config.loadFromFile(path);
    const cluster = config.getCurrentCluster();
    if (!cluster || !URL.canParse(cluster.server))
      throw new Error("its current-context names no cluster with a valid server");
    if (cluster.proxyUrl) throw new Error("proxy-url is not supported");
    await config.applyToHTTPSOptions(options);
    const { ca, cert, key, servername, rejectUnauthorized = true, auth } = options;
    const headers = Object.entries({ ...(auth && { authorization: `Basic ${btoa(auth)}` }), ...options.headers });
    return {
      server: new URL(cluster.server),
      tls: { ca, cert, key, servername, rejectUnauthorized },
      headers: Object.fromEntries(headers.map(([name, value]) => [name.toLowerCase(), String(value)])),
    };
  } catch (error) {
    // After its first line a parser's message quotes the file, which holds keys.
    throw new Error(`the kubeconfig ${path} cannot be used: ${messageOf(error).split("\n", 1)[0]}`);
  }
}
