/** The client side of gRPC. This module is heavy: import it only where a runtime, a plugin or a probe has turned up. */
import { fileURLToPath } from "node:url";
import {
  type ChannelOptions,
  Client,
  type ClientReadableStream,
  connectivityState,
  credentials,
  Metadata,
  type ServiceError,
  status,
} from "@grpc/grpc-js";
import { loadSync, type MethodDefinition, type PackageDefinition } from "@grpc/proto-loader";
import { socketPath } from "./socket-path.ts";

/** The calls of generated service definitions. Those have an index signature, which would let any name pass. */
export type CallName<Service> = keyof { [Name in keyof Service as string extends Name ? never : Name]: true } &
  keyof Service &
  string;
export type RequestOf<Call> = Call extends { requestSerialize(request: infer Request): unknown } ? Request : never;
export type ResponseOf<Call> = Call extends { responseDeserialize(bytes: Buffer): infer Response } ? Response : never;

/** A call that did not succeed. `status` is the name of its gRPC code. */
export interface CallFailure extends Error {
  status: string;
}

export interface CallOptions {
  timeoutMs: number;
  signal?: AbortSignal;
  headers?: Record<string, string>;
}

/** For a server on this machine: its callers try again themselves, and nobody reads gRPC's statistics. */
export const LOCAL_SERVER: ChannelOptions = { "grpc.enable_channelz": 0, "grpc.enable_retries": 0 };

export function loadProto(...urls: URL[]): PackageDefinition {
  const paths = urls.map((url) => fileURLToPath(url));
  return loadSync(paths, { longs: String, enums: String, defaults: true });
}

/** The name of a gRPC code, such as `NOT_FOUND`. */
export const statusName = (code: status): string => status[code] ?? "UNKNOWN";

/** Typed calls to one server. It connects when first used, and again as `options` say. */
export class Channel<Service> {
  readonly #client: Client;
  readonly #methods: Record<string, MethodDefinition<object, object>>;

  constructor(address: string, proto: PackageDefinition, options: ChannelOptions) {
    const services = Object.values(proto).filter((definition) => !("format" in definition));
    this.#methods = Object.assign({}, ...services);
    this.#client = new Client(address, credentials.createInsecure(), { "grpc.enable_http_proxy": 0, ...options });
  }

  #method(name: string): MethodDefinition<object, object> {
    const method = this.#methods[name];
    if (!method) throw new Error(`the .proto file has no call ${name}`);
    return method;
  }

  /** `explain` turns a failure into the caller's own error. */
  call<Name extends CallName<Service>>(
    name: Name,
    request: RequestOf<Service[Name]>,
    { timeoutMs, signal, headers = {} }: CallOptions,
    explain = (error: ServiceError): Error => error,
  ): Promise<ResponseOf<Service[Name]>> {
    const { path, requestSerialize, responseDeserialize } = this.#method(name);
    const metadata = new Metadata();
    for (const [key, value] of Object.entries(headers)) metadata.set(key, value);
    return new Promise((resolve, reject) => {
      const cancel = (): void => call.cancel();
      const call = this.#client.makeUnaryRequest(
        path,
        requestSerialize,
        responseDeserialize,
        request as object,
        metadata,
        { deadline: Date.now() + timeoutMs },
        (error, response) => {
          signal?.removeEventListener("abort", cancel);
          if (error) reject(explain(error));
          else resolve(response as ResponseOf<Service[Name]>);
        },
      );
      if (signal?.aborted) cancel();
      signal?.addEventListener("abort", cancel);
    });
  }

  stream<Name extends CallName<Service>>(
    name: Name,
    request: RequestOf<Service[Name]>,
  ): ClientReadableStream<ResponseOf<Service[Name]>> {
    const { path, requestSerialize, responseDeserialize } = this.#method(name);
    const stream = this.#client.makeServerStreamRequest(path, requestSerialize, responseDeserialize, request as object);
    return stream as ClientReadableStream<ResponseOf<Service[Name]>>;
  }

  /** Resolves when a channel that has been used is lost or closed. */
  lost(): Promise<void> {
    const channel = this.#client.getChannel();
    return new Promise((resolve) =>
      channel.watchConnectivityState(connectivityState.READY, Number.POSITIVE_INFINITY, () => resolve()),
    );
  }

  /** Calls that are under way run to their end. */
  close(): void {
    this.#client.close();
  }
}

function causeOf(error: ServiceError, signal: AbortSignal): string {
  if (signal.aborted) return (signal.reason as Error).message;
  const refused = error.code === status.UNAVAILABLE && /connect (E[A-Z]+)/.exec(error.details)?.[1];
  return refused ? `nobody listens on its socket (${refused})` : error.details;
}

/**
 * One connection to a plugin on a Unix socket. It does not come back by itself: its owner makes a new one, and so meets
 * no back-off of gRPC's.
 */
export class Connection<Service> {
  readonly #channel: Channel<Service>;
  #socket: { close(): void } | undefined;

  constructor(path: string, proto: PackageDefinition) {
    const socket = socketPath(path);
    this.#socket = socket;
    this.#channel = new Channel(`unix://${socket.path}`, proto, {
      ...LOCAL_SERVER,
      "grpc.default_authority": "localhost",
      "grpc.use_local_subchannel_pool": 1,
    });
  }

  call<Name extends CallName<Service>>(
    name: Name,
    request: RequestOf<Service[Name]>,
    signal: AbortSignal,
    timeoutMs: number,
  ): Promise<ResponseOf<Service[Name]>> {
    const explain = (error: ServiceError): CallFailure =>
      Object.assign(new Error(causeOf(error, signal)), { status: statusName(error.code) });
    return this.#channel.call(name, request, { signal, timeoutMs }, explain);
  }

  stream<Name extends CallName<Service>>(
    name: Name,
    request: RequestOf<Service[Name]>,
  ): ClientReadableStream<ResponseOf<Service[Name]>> {
    return this.#channel.stream(name, request);
  }

  lost(): Promise<void> {
    return this.#channel.lost();
  }

  close(): void {
    this.#channel.close();
    this.#socket?.close();
    this.#socket = undefined;
  }
}
