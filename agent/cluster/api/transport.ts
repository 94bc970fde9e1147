import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import https from "node:https";
import { isIP } from "node:net";
import type { Readable } from "node:stream";
import tls from "node:tls";
import type { Access } from "./kubeconfig.ts";

export interface Exchange {
  method: string;
  path: string;
  headers: Access["headers"];
  body?: string;
}

export interface Reply {
  status: number;
  retryAfter?: string;
  body: Readable;
}

interface Link {
  session: http2.ClientHttp2Session;
  streams: number;
}

const CONNECT_MS = 10_000;
/** A connection that answers no ping between two of these is dead, although no error may ever say so. */
const PING_MS = 10_000;

function sendOnLink(link: Link, { method, path, headers, body }: Exchange, signal: AbortSignal): Promise<Reply> {
  return new Promise((resolve, reject) => {
    const stream = link.session.request(
      { ":method": method, ":path": path, ...headers },
      { endStream: body === undefined },
    );
    // The option `signal` would do this too, at several times the cost.
    const abort = (): void => {
      stream.close(http2.constants.NGHTTP2_CANCEL);
      stream.destroy(signal.reason);
    };
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort);
    stream
      .on("response", (it) => resolve({ status: it[":status"] ?? 0, retryAfter: it["retry-after"], body: stream }))
      .on("error", reject);
    stream.on("close", () => {
      signal.removeEventListener("abort", abort);
      link.streams--;
      reject(new Error("the connection was lost"));
    });
    if (body !== undefined && !stream.destroyed) stream.end(body);
  });
}

/** Requests to one server: multiplexed over HTTP/2, or over HTTP/1.1 if something on the way speaks only that. */
export class Transport {
  readonly access: Access;
  readonly #links = new Set<Link>();
  #opening: Promise<void> | undefined;
  #agent: http.Agent | undefined;

  constructor(access: Access) {
    this.access = access;
    if (access.server.protocol === "http:") this.#agent = new http.Agent({ keepAlive: true });
  }

  async #open(): Promise<void> {
    const { server, tls: options } = this.access;
    const host = server.hostname.replace(/^\[|\]$/g, "");
    const servername = options.servername ?? (isIP(host) ? undefined : host);
    const socket = tls.connect({
      ...options,
      host,
      servername,
      port: Number(server.port) || 443,
      ALPNProtocols: ["h2", "http/1.1"],
    });
    const limit = setTimeout(() => socket.destroy(new Error(`no answer within ${CONNECT_MS / 1000} s`)), CONNECT_MS);
    try {
      await once(socket.setNoDelay(true), "secureConnect");
      if (socket.alpnProtocol !== "h2") {
        socket.destroy();
        this.#agent = new https.Agent({ ...options, keepAlive: true, keepAliveMsecs: PING_MS });
        return;
      }
      const session = http2.connect(server.origin, {
        createConnection: () => socket,
        maxSessionMemory: 64,
        settings: { initialWindowSize: 4 << 20 },
      });
      const link = { session, streams: 0 };
      let awaited = false;
      const ping = (): void => {
        if (awaited) session.destroy(new Error("the connection has gone silent"));
        awaited = !session.destroyed && !session.closed && session.ping(() => (awaited = false));
      };
      const pings = setInterval(ping, PING_MS);
      session.on("error", () => {}).on("goaway", () => this.#links.delete(link));
      session.on("close", () => {
        clearInterval(pings);
        this.#links.delete(link);
      });
      await once(session, "remoteSettings");
      this.#links.add(link);
    } finally {
      clearTimeout(limit);
    }
  }

  /** A connection with room for one more stream. A node has two watches for each pod, and a server's limit may be 100. */
  async #link(): Promise<Link | undefined> {
    while (!this.#agent) {
      const free = [...this.#links].find(
        ({ session, streams }) =>
          !session.closed && !session.destroyed && streams < (session.remoteSettings.maxConcurrentStreams ?? 100),
      );
      if (free) {
        free.streams++;
        return free;
      }
      this.#opening ??= this.#open().finally(() => {
        this.#opening = undefined;
      });
      await this.#opening;
    }
    return undefined;
  }

  async send(exchange: Exchange, signal: AbortSignal): Promise<Reply> {
    const { server, headers } = this.access;
    const path = server.pathname.replace(/\/$/, "") + exchange.path;
    const whole = { ...exchange, path, headers: { ...headers, ...exchange.headers } };
    const link = await this.#link();
    return link ? sendOnLink(link, whole, signal) : this.#sendAlone(whole, signal);
  }

  /** Over HTTP/1.1. */
  #sendAlone({ method, path, headers, body }: Exchange, signal: AbortSignal): Promise<Reply> {
    const { server } = this.access;
    const { request } = server.protocol === "http:" ? http : https;
    // Node gives a DELETE no length of its own accord, and the server would take its body for the next request.
    const length = body === undefined ? {} : { "content-length": Buffer.byteLength(body) };
    const options = { method, headers: { ...headers, ...length }, signal, agent: this.#agent };
    return new Promise((resolve, reject) => {
      const call = request(server.origin + path, options, (it) =>
        resolve({ status: it.statusCode ?? 0, retryAfter: it.headers["retry-after"], body: it }),
      );
      call.on("error", reject).end(body);
    });
  }

  /** Breaks off everything that is under way. Watches then start again on a new connection. */
  close(): void {
    for (const { session } of this.#links) session.destroy();
    this.#agent?.destroy();
  }
}
