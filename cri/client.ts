import type { ServiceError } from "@grpc/grpc-js";
import {
  type CallName,
  Channel,
  LOCAL_SERVER,
  loadProto,
  type RequestOf,
  type ResponseOf,
  statusName,
} from "../lib/grpc.ts";
import { RuntimeError } from "./error.ts";
import type { TasksDefinition } from "./generated/containerd/services/tasks/v1/Tasks.ts";
import type { ImageServiceDefinition } from "./generated/runtime/v1/ImageService.ts";
import type { RuntimeServiceDefinition } from "./generated/runtime/v1/RuntimeService.ts";

type Methods = RuntimeServiceDefinition & ImageServiceDefinition & TasksDefinition;
type Method = CallName<Methods>;
export type Request<Name extends Method> = RequestOf<Methods[Name]>;
export type Response<Name extends Method> = ResponseOf<Methods[Name]>;

export interface CriOptions {
  endpoint: string;
  imageEndpoint?: string;
  timeoutMs: number;
}

const CHANNEL = {
  ...LOCAL_SERVER,
  // A runtime that restarts is back within a second, and gRPC's own back-off would grow to two minutes.
  "grpc.initial_reconnect_backoff_ms": 100,
  "grpc.max_reconnect_backoff_ms": 1000,
  // The kubelet's limit. A list of all containers can be large.
  "grpc.max_receive_message_length": 16 << 20,
};

/** containerd's own API must be told the namespace that its CRI side works in. */
const TASK_HEADERS = { "containerd-namespace": "k8s.io" };

/** A client of a container runtime. It connects when first used, and again whenever the runtime comes back. */
export class CriClient {
  readonly endpoint: string;
  readonly #timeoutMs: number;
  readonly #runtime: Channel<Methods>;
  readonly #images: Channel<Methods>;
  readonly #imageCalls: string[];
  readonly #taskCalls: string[];

  constructor({ endpoint, imageEndpoint, timeoutMs }: CriOptions) {
    this.endpoint = endpoint;
    this.#timeoutMs = timeoutMs;
    const proto = loadProto(new URL("./runtime.proto", import.meta.url), new URL("./tasks.proto", import.meta.url));
    this.#runtime = new Channel(endpoint, proto, CHANNEL);
    this.#images = imageEndpoint ? new Channel(imageEndpoint, proto, CHANNEL) : this.#runtime;
    this.#imageCalls = Object.keys(proto["runtime.v1.ImageService"] ?? {});
    this.#taskCalls = Object.keys(proto["containerd.services.tasks.v1.Tasks"] ?? {});
  }

  /** `extraMs` is added to the usual time limit, for a call that is meant to wait. */
  call<Name extends Method>(
    name: Name,
    request: Request<Name>,
    { signal, extraMs = 0 }: { signal?: AbortSignal; extraMs?: number } = {},
  ): Promise<Response<Name>> {
    if (signal?.aborted) return Promise.reject(signal.reason);
    const channel = this.#imageCalls.includes(name) ? this.#images : this.#runtime;
    const headers = this.#taskCalls.includes(name) ? TASK_HEADERS : undefined;
    const timeoutMs = this.#timeoutMs + extraMs;
    return channel.call(name, request, { signal, timeoutMs, headers }, (error) => this.#explain(error));
  }

  #explain({ code, details }: ServiceError): RuntimeError {
    const status = statusName(code);
    const unreachable = status === "UNAVAILABLE" && /connect|ENOENT|dropped/i.test(details);
    if (!unreachable) return new RuntimeError(status, details);
    const cause = /E[A-Z]{4,}/.exec(details)?.[0] ?? "the connection was lost";
    return new RuntimeError(status, `the container runtime at ${this.endpoint} does not answer (${cause})`);
  }

  /** Calls `onEvent` with the pod's UID at each container event, until the stream ends. Resolves with why it did. */
  watchEvents(onEvent: (podUid: string) => void, signal: AbortSignal): Promise<string> {
    const stream = this.#runtime.stream("GetContainerEvents", {});
    const cancel = (): void => stream.cancel();
    signal.addEventListener("abort", cancel);
    stream.on("data", (event: Response<"GetContainerEvents">) => onEvent(event.podSandboxStatus?.metadata?.uid ?? ""));
    return new Promise<string>((resolve) => {
      stream.on("error", () => {}).on("status", ({ code }) => resolve(statusName(code)));
    }).finally(() => signal.removeEventListener("abort", cancel));
  }

  close(): void {
    for (const channel of new Set([this.#runtime, this.#images])) channel.close();
  }
}
