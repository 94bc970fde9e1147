/** gRPC to a plugin on a Unix socket. This module is heavy: import it only where a plugin has turned up. */
import { fileURLToPath } from "node:url";
import { Client, type ClientReadableStream, connectivityState, credentials, status } from "@grpc/grpc-js";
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

export const loadProto = (url: URL): PackageDefinition =>
  loadSync(fileURLToPath(url), { longs: String, enums: String, defaults: true });

/** One connection. It does not come back by itself: its owner makes a new one, and so meets no back-off of gRPC's. */
export class Connection<Service> {
  readonly #client: Client;
  readonly #methods: Record<string, MethodDefinition<object, object>>;
  readonly #socket: { close(): void };

  constructor(path: string, proto: PackageDefinition) {
    const socket = socketPath(path);
    this.#socket = socket;
    this.#methods = Object.assign({}, ...Object.values(proto).filter((definition) => !("format" in definition)));
    this.#client = new Client(`unix://${socket.path}`, credentials.createInsecure(), {
      "grpc.default_authority": "localhost",
      "grpc.use_local_subchannel_pool": 1,
      "grpc.enable_http_proxy": 0,
      "grpc.enable_channelz": 0,
      "grpc.enable_retries": 0,
    });
  }

  #method(name: string): MethodDefinition<object, object> {
    const method = this.#methods[name];
    if (!method) throw new Error(`the .proto file has no call ${name}`);
    return method;
  }

  call<Name extends CallName<Service>>(
    name: Name,
    request: RequestOf<Service[Name]>,
    signal: AbortSignal,
    timeoutMs: number,
  ): Promise<ResponseOf<Service[Name]>> {
    const { path, requestSerialize, responseDeserialize } = this.#method(name);
    return new Promise((resolve, reject) => {
      const cancel = (): void => call.cancel();
      const options = { deadline: Date.now() + timeoutMs };
      const call = this.#client.makeUnaryRequest(
        path,
        requestSerialize,
        responseDeserialize,
        request as object,
        options,
        (error, response) => {
          signal.removeEventListener("abort", cancel);
          if (!error) return resolve(response as ResponseOf<Service[Name]>);
          const refused = error.code === status.UNAVAILABLE && /connect (E[A-Z]+)/.exec(error.details)?.[1];
          const details = signal.aborted
            ? (signal.reason as Error).message
            : refused
              ? `nobody listens on its socket (${refused})`
              : error.details;
          reject(Object.assign(new Error(details), { status: status[error.code] ?? "UNKNOWN" }));
        },
      );
      if (signal.aborted) cancel();
      signal.addEventListener("abort", cancel);
    });
  }

  stream<Name extends CallName<Service>>(
    name: Name,
    request: RequestOf<Service[Name]>,
  ): ClientReadableStream<ResponseOf<Service[Name]>> {
    const { path, requestSerialize, responseDeserialize } = this.#method(name);
    return this.#client.makeServerStreamRequest(
      path,
      requestSerialize,
      responseDeserialize,
      request as object,
    ) as ClientReadableStream<ResponseOf<Service[Name]>>;
  }

  /** Resolves when a connection that has been used is lost or closed. */
  lost(): Promise<void> {
    return new Promise((resolve) =>
      this.#client
        .getChannel()
        .watchConnectivityState(connectivityState.READY, Number.POSITIVE_INFINITY, () => resolve()),
    );
  }

  /** Calls that are under way run to their end. */
  close(): void {
    this.#client.close();
    this.#socket.close();
    this.#socket.close = () => {};
  }
}
