import { readFileSync } from "node:fs";
import type { RequestOptions } from "node:https";
import { dirname, resolve } from "node:path";
import type { ConnectionOptions } from "node:tls";
import { parse } from "yaml";
import { ifExists, messageOf } from "../../../lib/errors.ts";
import { type ExecConfig, ExecCredentials } from "./exec-credential.ts";

/** A kubeconfig and the files that it names may be renewed by others. */
const REREAD_MS = 60_000;
/** A token in a file of its own is there to be renewed, and the old one may not last. */
const TOKEN_FILE_REREAD_MS = 2000;

/** Where the API server is, and how to prove who is asking. */
export interface Access {
  server: URL;
  tls: Pick<ConnectionOptions, "ca" | "cert" | "key" | "servername" | "rejectUnauthorized">;
  headers: Record<string, string | string[]>;
  /** When to read it again, in milliseconds since the epoch. */
  staleAt: number;
  /** The server has answered 401. */
  onRefused(): void;
}

interface ClusterEntry {
  server?: string;
  "certificate-authority"?: string;
  "certificate-authority-data"?: string;
  "tls-server-name"?: string;
  "insecure-skip-tls-verify"?: boolean;
  "proxy-url"?: string;
  extensions?: { name: string; extension: unknown }[];
}

interface UserEntry {
  "client-certificate"?: string;
  "client-certificate-data"?: string;
  "client-key"?: string;
  "client-key-data"?: string;
  token?: string;
  tokenFile?: string;
  "token-file"?: string;
  username?: string;
  password?: string;
  as?: string;
  "as-uid"?: string;
  "as-groups"?: string[];
  "as-user-extra"?: Record<string, string[]>;
  exec?: ExecConfig;
  "auth-provider"?: { name?: string };
}

interface Document {
  "current-context"?: string;
  contexts?: { name: string; context?: { cluster?: string; user?: string } }[];
  clusters?: { name: string; cluster?: ClusterEntry }[];
  users?: { name: string; user?: UserEntry }[];
}

function currentContext(path: string): { cluster: ClusterEntry; user: UserEntry; server: URL } {
  const text = ifExists(() => readFileSync(path, "utf8"));
  if (text === undefined) throw new Error("there is no such file");
  const document: Document = parse(text, { logLevel: "error", merge: true, uniqueKeys: false }) ?? {};
  const context = document.contexts?.find(({ name }) => name === document["current-context"])?.context;
  const cluster = document.clusters?.find(({ name }) => name === context?.cluster)?.cluster;
  const server = cluster?.server?.includes("://") ? cluster.server : `https://${cluster?.server ?? ""}`;
  if (!cluster || !URL.canParse(server)) throw new Error("its current-context names no cluster with a valid server");
  if (cluster["proxy-url"]) throw new Error("proxy-url is not supported");
  const user = document.users?.find(({ name }) => name === context?.user);
  if (context?.user && !user)
    throw new Error(`its current-context names the user "${context.user}", and it has none such`);
  return { cluster, user: user?.user ?? {}, server: new URL(server) };
}

function impersonation(user: UserEntry): Access["headers"] {
  const headers: Access["headers"] = {};
  if (user.as) headers["impersonate-user"] = user.as;
  if (user["as-uid"]) headers["impersonate-uid"] = user["as-uid"];
  if (user["as-groups"]?.length) headers["impersonate-group"] = user["as-groups"];
  for (const [key, values] of Object.entries(user["as-user-extra"] ?? {}))
    headers[`impersonate-extra-${encodeURIComponent(key).toLowerCase()}`] = values;
  return headers;
}

/** The deprecated providers, such as oidc, are left to the client library. */
async function providerToken(path: string, name: string | undefined): Promise<string> {
  const { KubeConfig } = await import("@kubernetes/client-node/dist/config.js");
  const config = new KubeConfig();
  const options: RequestOptions = {};
  config.loadFromFile(path);
  await config.applyToHTTPSOptions(options);
  const { Authorization: header } = (options.headers ?? {}) as Record<string, string>;
  if (!header) throw new Error(`its auth-provider "${name}" is not supported, or gave no token`);
  return header.replace(/^Bearer /, "").trim();
}

/** A kubeconfig's current context, with its certificates, tokens and credential plugin. */
export class Kubeconfig {
  readonly #path: string;
  readonly #plugin = new ExecCredentials();

  constructor(path: string) {
    this.#path = path;
  }

  read = async (): Promise<Access> => {
    try {
      return await this.#read();
    } catch (error) {
      // After its first line a parser's message quotes the file, which holds keys.
      throw new Error(`the kubeconfig ${this.#path} cannot be used: ${messageOf(error).split("\n", 1)[0]}`);
    }
  };

  /** What a field holds in base64, or else the file that its twin names. Paths are relative to the kubeconfig. */
  #content(field: string, file: string | undefined, data?: string): Buffer | undefined {
    if (data) return Buffer.from(data, "base64");
    if (!file) return undefined;
    const path = resolve(dirname(this.#path), file);
    const content = ifExists(() => readFileSync(path));
    if (!content?.toString().trim()) throw new Error(`its ${field} ${path} ${content ? "is empty" : "does not exist"}`);
    return content;
  }

  async #read(): Promise<Access> {
    const { cluster, user, server } = currentContext(this.#path);
    const ca = this.#content(
      "certificate-authority",
      cluster["certificate-authority"],
      cluster["certificate-authority-data"],
    );
    const tls: Access["tls"] = {
      ca,
      cert: this.#content("client-certificate", user["client-certificate"], user["client-certificate-data"]),
      key: this.#content("client-key", user["client-key"], user["client-key-data"]),
      servername: cluster["tls-server-name"] || undefined,
      rejectUnauthorized: cluster["insecure-skip-tls-verify"] !== true,
    };
    const tokenFile = user.tokenFile || user["token-file"];
    let token = this.#tokenOf(user, tokenFile);
    let staleAt = Date.now() + (tokenFile ? TOKEN_FILE_REREAD_MS : REREAD_MS);
    if (!token && user.exec) {
      const about = {
        server: cluster.server,
        "tls-server-name": tls.servername,
        "insecure-skip-tls-verify": cluster["insecure-skip-tls-verify"],
        "certificate-authority-data": ca?.toString("base64"),
        config: cluster.extensions?.find(({ name }) => name === "client.authentication.k8s.io/exec")?.extension,
      };
      const credential = await this.#plugin.get(user.exec, about, dirname(this.#path));
      token = credential.token;
      tls.cert ??= credential.clientCertificateData;
      tls.key ??= credential.clientKeyData;
      if (credential.expirationTimestamp)
        staleAt = Math.min(staleAt, Date.parse(credential.expirationTimestamp) || staleAt);
    } else if (!token && user["auth-provider"]) token = await providerToken(this.#path, user["auth-provider"].name);

    const headers = impersonation(user);
    if (token) headers.authorization = `Bearer ${token}`;
    else if (user.username)
      headers.authorization = `Basic ${Buffer.from(`${user.username}:${user.password ?? ""}`).toString("base64")}`;
    return { server, tls, headers, staleAt, onRefused: this.#plugin.forget };
  }

  /** The file goes first. A token beside it serves while the file cannot be read. */
  #tokenOf({ token }: UserEntry, file: string | undefined): string | undefined {
    try {
      return this.#content("tokenFile", file)?.toString().trim() ?? token;
    } catch (error) {
      if (token) return token;
      throw error;
    }
  }
}
