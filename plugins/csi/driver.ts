import type { PackageDefinition } from "@grpc/proto-loader";
import { VolumeError } from "../../lib/errors.ts";
import type { CallFailure, CallName, Connection, RequestOf, ResponseOf } from "../../lib/grpc.ts";
import { redact } from "../../lib/text/redact.ts";
import type { DriverCall } from "../host/drivers.ts";
import { isQualifiedName } from "../registry.ts";
import type { ControllerDefinition } from "./generated/csi/v1/Controller.ts";
import type { IdentityDefinition } from "./generated/csi/v1/Identity.ts";
import type { NodeDefinition } from "./generated/csi/v1/Node.ts";

type Services = IdentityDefinition & ControllerDefinition & NodeDefinition;
export type Method = CallName<Services>;
export type Request<Name extends Method> = RequestOf<Services[Name]>;
export type Response<Name extends Method> = ResponseOf<Services[Name]>;

/** After these the driver may still be at work on the call. */
const UNFINISHED = ["CANCELLED", "DEADLINE_EXCEEDED", "UNAVAILABLE", "RESOURCE_EXHAUSTED", "ABORTED"];
/** With these a driver turns a request down. Any other error, such as INTERNAL, may come after part or all of the work. */
const REFUSALS = [
  "INVALID_ARGUMENT",
  "NOT_FOUND",
  "FAILED_PRECONDITION",
  "OUT_OF_RANGE",
  "UNIMPLEMENTED",
  "PERMISSION_DENIED",
  "UNAUTHENTICATED",
];
const INTRODUCTION_MS = 15_000;
/** How much of a driver's message is kept. */
const MAX_MESSAGE = 2000;

export const TOKENS_KEY = "csi.storage.k8s.io/serviceAccount.tokens";

export class CsiError extends VolumeError {
  /** The name of the gRPC code. */
  readonly status: string;
  /** The driver has stopped working on the call. Only `noEffect` says that it did nothing. */
  readonly final: boolean;

  constructor(driver: string, method: string, status: string, words: string) {
    super(`${method.replace(/Volume$/, "")}Failed`, `${driver} answered ${method} with ${status}: ${words}`, {
      noEffect: REFUSALS.includes(status),
    });
    this.status = status;
    this.final = !UNFINISHED.includes(status);
  }
}

/** For `.catch`: these statuses are as good as success. */
export const unless =
  (...statuses: string[]) =>
  (error: unknown): undefined => {
    if (error instanceof CsiError && statuses.includes(error.status)) return undefined;
    throw error;
  };

export interface NodeService {
  id: string;
  maxVolumes: number;
  topology: Record<string, string>;
  can: Set<string>;
}

export interface DriverOptions {
  socket: string;
  /** From its registrar. Without one the driver is asked. */
  name?: string;
  /** Standalone, the node is its own controller. */
  wantsController: boolean;
  timeoutMs: number;
  proto: PackageDefinition;
  onCall(call: DriverCall): void;
}

/** A CSI driver behind one connection, and what it says that it can do. */
export class CsiDriver {
  name: string;
  node: NodeService | undefined;
  /** Its controller's and its plugin's capabilities, if it has a controller service. */
  controller: Set<string> | undefined;
  readonly socket: string;
  readonly connection: Connection<Services>;
  readonly #options: DriverOptions;

  private constructor(connection: Connection<Services>, options: DriverOptions) {
    this.connection = connection;
    this.name = options.name ?? `the driver at ${options.socket}`;
    this.socket = options.socket;
    this.#options = options;
  }

  static async connect(options: DriverOptions, signal: AbortSignal): Promise<CsiDriver> {
    const { Connection } = await import("../../lib/grpc.ts");
    const driver = new CsiDriver(new Connection(options.socket, options.proto), options);
    try {
      await driver.#introduce(signal);
      return driver;
    } catch (error) {
      driver.connection.close();
      throw error;
    }
  }

  #ask<Name extends Method>(method: Name, signal: AbortSignal): Promise<Response<Name>> {
    return this.call(method, {} as Request<Name>, signal, INTRODUCTION_MS);
  }

  #askIfImplemented<Name extends Method>(method: Name, signal: AbortSignal): Promise<Response<Name> | undefined> {
    return this.#ask(method, signal).catch(unless("UNIMPLEMENTED"));
  }

  #nonsense(what: string): VolumeError {
    return new VolumeError("DriverNonsense", `${this.name} ${what}`);
  }

  async #introduce(signal: AbortSignal): Promise<void> {
    const given = this.#options.name ?? (await this.#ask("GetPluginInfo", signal)).name;
    // The name becomes a directory.
    if (!isQualifiedName(given) || given.includes("/"))
      throw this.#nonsense(`calls itself "${given}", which is not a valid driver name`);
    this.name = given;
    this.node = await this.#nodeService(signal);
    if (this.#options.wantsController) this.controller = await this.#controllerService(signal);
    if (!this.node && !this.controller)
      throw this.#nonsense("serves neither the node nor a controller that is of use here");
  }

  async #nodeService(signal: AbortSignal): Promise<NodeService | undefined> {
    // An endpoint that is given by hand may serve the controller alone.
    const info = this.#options.name
      ? await this.#ask("NodeGetInfo", signal)
      : await this.#askIfImplemented("NodeGetInfo", signal);
    if (!info) return undefined;
    if (!info.nodeId) throw this.#nonsense("answered NodeGetInfo without a node id");
    const { capabilities = [] } = (await this.#askIfImplemented("NodeGetCapabilities", signal)) ?? {};
    return {
      id: info.nodeId,
      maxVolumes: Number(info.maxVolumesPerNode),
      topology: info.accessibleTopology?.segments ?? {},
      can: new Set(capabilities.map(({ rpc }) => String(rpc?.type))),
    };
  }

  async #controllerService(signal: AbortSignal): Promise<Set<string> | undefined> {
    const { capabilities = [] } = (await this.#askIfImplemented("GetPluginCapabilities", signal)) ?? {};
    const general = capabilities.map(({ service, volumeExpansion }) => String((service ?? volumeExpansion)?.type));
    if (!general.includes("CONTROLLER_SERVICE")) return undefined;
    const own = await this.#askIfImplemented("ControllerGetCapabilities", signal);
    return own && new Set([...general, ...own.capabilities.map(({ rpc }) => String(rpc?.type))]);
  }

  async call<Name extends Method>(
    method: Name,
    request: Request<Name>,
    signal: AbortSignal,
    timeoutMs = this.#options.timeoutMs,
  ): Promise<Response<Name>> {
    const { volumeId, name, secrets = {}, volumeContext } = request as Request<"NodeStageVolume"> & { name?: string };
    const began = performance.now();
    let status = "OK";
    try {
      return await this.connection.call(method, request, signal, timeoutMs);
    } catch (error) {
      const failure = error as CallFailure;
      status = failure.status ?? "UNAVAILABLE";
      const tokens = volumeContext?.[TOKENS_KEY]?.match(/(?<="token":")[^"]+/g) ?? [];
      throw new CsiError(
        this.name,
        method,
        status,
        redact(failure.message, [...Object.values(secrets), ...tokens]).slice(0, MAX_MESSAGE),
      );
    } finally {
      this.#options.onCall({
        type: "csi",
        driver: this.name,
        method,
        subject: volumeId ?? name,
        status,
        seconds: (performance.now() - began) / 1000,
      });
    }
  }
}
