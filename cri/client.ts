import { fileURLToPath } from "node:url";
import { Client, credentials, Metadata, type MethodDefinition, status } from "@grpc/grpc-js";
import { loadSync, type ServiceDefinition } from "@grpc/proto-loader";
import { RuntimeError } from "./error.ts";
import type { TasksDefinition } from "./generated/containerd/services/tasks/v1/Tasks.ts";
import type { ImageServiceDefinition } from "./generated/runtime/v1/ImageService.ts";
import type { RuntimeServiceDefinition } from "./generated/runtime/v1/RuntimeService.ts";

type Methods = RuntimeServiceDefinition & ImageServiceDefinition & TasksDefinition;
/** The generated definitions have an index signature, which would let any name pass. */
type Method = keyof { [Name in keyof Methods as string extends Name ? never : Name]: true } & keyof Methods;
export type Request<Name extends Method> = Parameters<Methods[Name]["requestSerialize"]>[0];
export type Response<Name extends Method> = ReturnType<Methods[Name]["responseDeserialize"]>;

export interface CriOptions {
  endpoint: string;
  imageEndpoint?: string;
  timeoutMs: number;
}

const CHANNEL = {
  // A runtime that restarts is back within a second, and gRPC's own back-off would grow to two minutes.
  "grpc.initial_reconnect_backoff_ms": 100,
  "grpc.max_reconnect_backoff_ms": 1000,
  // The kubelet's limit. A list of all containers can be large.
  "grpc.max_receive_message_length": 16 << 20,
  "grpc.enable_http_proxy": 0,
  "grpc.enable_channelz": 0,
  "grpc.enable_retries": 0,
};

const TASKS = "containerd.services.tasks.v1.Tasks";

/** containerd's own API must be told the namespace that its CRI side works in. */
function headersFor(path: string): Metadata {
  const headers = new Metadata();
  if (path.startsWith(`/${TASKS}/`)) headers.set("containerd-namespace", "k8s.io");
  return headers;
}

/** A client of a container runtime. It connects when first used, and again whenever the runtime comes back. */
export class CriClient {
  readonly endpoint: string;
  readonly #timeoutMs: number;
  readonly #clients: Client[];
  readonly #methods = new Map<string, { client: Client; definition: MethodDefinition<object, object> }>();

  constructor({ endpoint, imageEndpoint, timeoutMs }: CriOptions) {
    this.endpoint = endpoint;
    this.#timeoutMs = timeoutMs;
    const protos = [new URL("./runtime.proto", import.meta.url), new URL("./tasks.proto", import.meta.url)];
    const paths = protos.map((url) => fileURLToPath(url));
    const services = loadSync(paths, { longs: String, enums: String, defaults: true });
    const runtime = new Client(endpoint, credentials.createInsecure(), CHANNEL);
    const images = imageEndpoint ? new Client(imageEndpoint, credentials.createInsecure(), CHANNEL) : runtime;
    this.#clients = [...new Set([runtime, images])];
    for (const [service, client] of [
      ["runtime.v1.RuntimeService", runtime],
      ["runtime.v1.ImageService", images],
      [TASKS, runtime],
    ] as const) {
      for (const [name, definition] of Object.entries(services[service] as ServiceDefinition)) {
        this.#methods.set(name, { client, definition });
      }
    }
  }

  #method(name: string): { client: Client; definition: MethodDefinition<object, object> } {
    const method = this.#methods.get(name);
    if (!method) throw new Error(`runtime.proto has no call ${name}`);
    return method;
  }

  /** `extraMs` is added to the usual time limit, for a call that is meant to wait. */
  call<Name extends Method>(
    name: Name,
    request: Request<Name>,
    options: { signal?: AbortSignal; extraMs?: number } = {},
  ): Promise<Response<Name>> {
    const { client, definition } = this.#method(name);
    const { signal, extraMs = 0 } = options;
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const deadline = Date.now() + this.#timeoutMs + extraMs;
      const cancel = (): void => call.cancel();
      const { path, requestSerialize, responseDeserialize } = definition;
      const call = client.makeUnaryRequest(
        path,
        requestSerialize,
        responseDeserialize,
        request,
        headersFor(path),
        { deadline },
        (error, response) => {
          signal?.removeEventListener("abort", cancel);
          if (!error) return resolve(response as Response<Name>);
          const unreachable = error.code === status.UNAVAILABLE && /connect|ENOENT|dropped/i.test(error.details);
          const cause = /E[A-Z]{4,}/.exec(error.details)?.[0] ?? "the connection was lost";
          const message = unreachable
            ? `the container runtime at ${this.endpoint} does not answer (${cause})`
            : error.details;
          reject(new RuntimeError(status[error.code], message));
        },
      );
      signal?.addEventListener("abort", cancel);
    });
  }

  /** Calls `onEvent` with the pod's UID at each container event, until the stream ends. Resolves with why it did. */
  watchEvents(onEvent: (podUid: string) => void, signal: AbortSignal): Promise<string> {
    const { client, definition } = this.#method("GetContainerEvents");
    const stream = client.makeServerStreamRequest(
      definition.path,
      definition.requestSerialize,
      definition.responseDeserialize,
      {},
    );
    const cancel = (): void => stream.cancel();
    signal.addEventListener("abort", cancel);
    stream.on("data", (event: Response<"GetContainerEvents">) => onEvent(event.podSandboxStatus?.metadata?.uid ?? ""));
    return new Promise<string>((resolve) => {
      stream.on("error", () => {}).on("status", ({ code }) => resolve(status[code] ?? "UNKNOWN"));
    }).finally(() => signal.removeEventListener("abort", cancel));
  }

  close(): void {
    for (const client of this.#clients) client.close();
  }
}
