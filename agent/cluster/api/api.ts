import type { Readable } from "node:stream";
import { isDeepStrictEqual } from "node:util";
import { type Backoff, pause, pauseAfter, withDeadline } from "../../../lib/async/clock.ts";
import { Limiter } from "../../../lib/async/limiter.ts";
import { messageOf, VolumeError } from "../../../lib/errors.ts";
import type { Log } from "../../../lib/log.ts";
import { KUBERNETES_VERSION, VERSION } from "../../../lib/version.ts";
import { readAll, statusMessage } from "./body.ts";
import type { Access } from "./kubeconfig.ts";
import { type Reply, Transport } from "./transport.ts";

const REASONS: Record<number, string> = { 0: "ApiServerUnreachable", 401: "Unauthorized", 403: "Forbidden" };

export class ApiError extends VolumeError {
  /** The HTTP status, or 0 if no answer came. */
  readonly status: number;

  constructor(status: number, message: string) {
    super(REASONS[status] ?? "ApiServerError", message, { noEffect: true });
    this.status = status;
  }
}

export const hasStatus = (error: unknown, ...statuses: number[]): boolean =>
  error instanceof ApiError && statuses.includes(error.status);

/** For `.catch`. */
export const unlessStatus =
  (...statuses: number[]) =>
  (error: unknown): undefined => {
    if (hasStatus(error, ...statuses)) return undefined;
    throw error;
  };

/** The statuses after which the same request may well succeed. */
export const PASSING = [0, 401, 429, 500, 502, 503, 504];

/** It starts short, because the node authorizer learns of a new pod's objects a moment after the node does. */
export const API_BACKOFF: Backoff = { firstMs: 10, longestMs: 5000 };
const USER_AGENT = `volumelet/${VERSION} kubernetes/${KUBERNETES_VERSION}`;
const REQUEST_MS = 30_000;
const UNHURRIED_LEASE_MS = 100;
const THROTTLED_TRIES = 5;
/** Credentials that could not be read again are tried this much later. The old ones serve meanwhile. */
const REREAD_AGAIN_MS = 2000;

function causeOf(error: unknown, signal: AbortSignal): string {
  if (signal.aborted) return messageOf(signal.reason);
  return messageOf(error) || String((error as { code?: string }).code);
}

/** The API server. Each failure names the server and the cause; those that concern every request are logged here, once. */
export class Api {
  /** Why the server cannot be used, while it cannot. */
  trouble: { reason: string; message: string } | undefined;
  readonly signal: AbortSignal;
  /** For requests that no pod waits for. In a rush they go one by one, and leave the server to those that one does. */
  readonly unhurried = new Limiter(1, UNHURRIED_LEASE_MS);
  readonly #access: () => Promise<Access>;
  readonly #log: Log;
  readonly #said = new Map<string, string>();
  #transport: Promise<Transport> | undefined;
  #rereading: Promise<void> | undefined;

  constructor(access: () => Promise<Access>, log: Log, signal: AbortSignal) {
    this.#access = access;
    this.#log = log;
    this.signal = signal;
    signal.addEventListener("abort", () => this.reconnect());
  }

  /** Reads the credentials again, and moves everything to new connections. */
  reconnect(): void {
    this.#transport?.then(
      (it) => it.close(),
      () => {},
    );
    this.#transport = undefined;
  }

  async #connect(): Promise<Transport> {
    this.#transport ??= this.#access().then((access) => new Transport(access));
    const transport = await this.#transport;
    if (transport.access.staleAt <= Date.now()) {
      this.#rereading ??= this.#reread(transport.access).finally(() => {
        this.#rereading = undefined;
      });
      await this.#rereading;
    }
    return transport;
  }

  /** A new token serves on the same connections. Another server or certificate needs new ones. */
  async #reread(access: Access): Promise<void> {
    const fresh = await this.#access().catch(() => undefined);
    if (!fresh) access.staleAt = Date.now() + REREAD_AGAIN_MS;
    else if (fresh.server.href === access.server.href && isDeepStrictEqual(fresh.tls, access.tls))
      Object.assign(access, fresh);
    else this.reconnect();
  }

  #fail(error: ApiError): ApiError {
    if (this.signal.aborted) return error;
    if (error.message !== this.trouble?.message)
      this.#log.warn({ reason: error.reason }, `${error.message}; trying again`);
    this.trouble = { reason: error.reason, message: error.message };
    // The kubeconfig may have been mended meanwhile.
    this.reconnect();
    return error;
  }

  /** Resolves with the body of a successful answer, as a stream. */
  async open(
    method: string,
    path: string,
    signal: AbortSignal,
    body?: { type: string; value: unknown },
  ): Promise<Readable> {
    const headers: Record<string, string> = { accept: "application/json", "user-agent": USER_AGENT };
    if (body) headers["content-type"] = body.type;
    for (let tries = 1; ; tries++) {
      let server: string | undefined;
      let reply: Reply;
      let transport: Transport;
      const connecting = this.#connect();
      const used = this.#transport;
      try {
        transport = await connecting;
        // The connections have been replaced meanwhile.
        if (used !== this.#transport && !signal.aborted && !this.signal.aborted) continue;
        server = `the API server at ${transport.access.server.origin}`;
        reply = await transport.send({ method, path, headers, body: body && JSON.stringify(body.value) }, signal);
      } catch (error) {
        const cause = causeOf(error, signal);
        const verdict = /certificate/.test(cause) ? "is not trusted" : "cannot be reached";
        const failure = new ApiError(0, server ? `${server} ${verdict}: ${cause}` : cause);
        // A request that its caller gave up on, or whose connection has been replaced, says nothing of the server.
        const telling = used === this.#transport && (!signal.aborted || cause.startsWith("no answer"));
        throw telling ? this.#fail(failure) : failure;
      }
      const { status, retryAfter } = reply;
      if (status === 401) {
        transport.access.onRefused();
        throw this.#fail(new ApiError(status, `${server} does not accept the node's credentials (401)`));
      }
      if (this.trouble) this.#log.info({}, `${server} answers`);
      this.trouble = undefined;
      if (status < 300) return reply.body;
      const text = await readAll(reply.body).catch(() => "");
      if (status !== 429 || tries >= THROTTLED_TRIES)
        throw new ApiError(status, `${server} answered ${status}: ${statusMessage(text)}`);
      await pause((Number(retryAfter) || 1) * 1000, signal);
    }
  }

  #call<T>(method: string, path: string, body?: { type: string; value: unknown }, outer = this.signal): Promise<T> {
    return withDeadline(REQUEST_MS, outer, async (signal) => {
      const stream = await this.open(method, path, signal, body);
      try {
        return JSON.parse(await readAll(stream));
      } catch {
        // The parser's own message would quote the answer, which may be a Secret.
        throw new ApiError(0, `the API server's answer to ${method} ${path.split("?")[0]} broke off`);
      }
    });
  }

  get<T>(path: string, signal?: AbortSignal): Promise<T> {
    return this.#call("GET", path, undefined, signal);
  }

  post<T>(path: string, value: unknown, signal?: AbortSignal): Promise<T> {
    return this.#call("POST", path, { type: "application/json", value }, signal);
  }

  patch<T>(path: string, value: unknown, kind: "merge" | "strategic-merge" = "merge"): Promise<T> {
    return this.#call("PATCH", path, { type: `application/${kind}-patch+json`, value });
  }

  /** Deletes an object at once, if it is still the one with this UID. */
  async delete(path: string, uid: string): Promise<void> {
    await this.#call("DELETE", path, {
      type: "application/json",
      value: { gracePeriodSeconds: 0, preconditions: { uid } },
    }).catch(unlessStatus(404, 409));
  }

  /** Logs why something fails, when that changes. Without an error, it has stopped failing. */
  complain(what: string, error?: unknown): void {
    if (error === undefined) {
      this.#said.delete(what);
      return;
    }
    if (hasStatus(error, 0, 401) || this.signal.aborted || this.#said.get(what) === messageOf(error)) return;
    this.#said.set(what, messageOf(error));
    this.#log.warn({}, `${what} failed, and is tried again: ${messageOf(error)}`);
  }

  /** Repeats `work` with back-off until it succeeds, or the agent stops. */
  async insist(what: string, work: () => Promise<unknown>): Promise<void> {
    for (let failures = 1; !this.signal.aborted; failures++) {
      try {
        await work();
        return this.complain(what);
      } catch (error) {
        // A first conflict or refusal is an everyday race.
        if (failures > 3) this.complain(what, error);
        await pause(pauseAfter(failures, API_BACKOFF), this.signal);
      }
    }
  }
}
