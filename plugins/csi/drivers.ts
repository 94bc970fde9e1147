import type { PackageDefinition } from "@grpc/proto-loader";
import { pause } from "../../lib/async/clock.ts";
import { Turns } from "../../lib/async/turns.ts";
import { messageOf, refusal } from "../../lib/errors.ts";
import { didYouMean } from "../../lib/text/suggest.ts";
import type { DriverEvents, DriverReport } from "../host/drivers.ts";
import { CsiDriver, type Method, type NodeService, type Request, type Response } from "./driver.ts";

/** A socket exists a moment before it is listened on, so the first retries come quickly. */
export const retryPause = (failures: number): number => Math.min(25 * 2 ** failures, 1000);

export interface DriversOptions {
  events: DriverEvents;
  wantsController: boolean;
  timeoutMs: number;
  /** Where drivers register, for messages. */
  registry: string;
}

/** A socket that should have a driver behind it. */
interface Slot {
  socket: string;
  /** It was named on the command line. */
  byHand: boolean;
  name?: string;
  driver?: CsiDriver;
  trouble?: string;
}

/** One service of a driver, for the calls of one operation. */
export interface Service<Info> {
  info: Info;
  call<Name extends Method>(method: Name, request: Request<Name>, timeoutMs?: number): Promise<Response<Name>>;
}

/** The CSI drivers that are there now. */
export class CsiDrivers {
  readonly #options: DriversOptions;
  readonly #slots = new Map<string, Slot>();
  /** The spec allows one call at a time for a volume. */
  readonly #turns = new Turns();
  #proto: PackageDefinition | undefined;

  constructor(options: DriversOptions) {
    this.#options = options;
  }

  async connect(socket: string, name: string | undefined, signal: AbortSignal): Promise<CsiDriver> {
    const { events, wantsController, timeoutMs } = this.#options;
    this.#proto ??= (await import("../../lib/grpc.ts")).loadProto(new URL("./csi.proto", import.meta.url));
    return CsiDriver.connect(
      { socket, name, wantsController, timeoutMs, proto: this.#proto, onCall: events.onCall },
      signal,
    );
  }

  /** Notes what is wrong behind a socket, or with `undefined`, that the socket has gone. */
  setTrouble(key: string, trouble: string | undefined, name?: string): void {
    const slot = this.#slots.get(key) ?? { socket: key, byHand: false };
    if (slot.trouble === trouble && !slot.driver) return;
    if (trouble === undefined) this.#slots.delete(key);
    else this.#slots.set(key, { ...slot, name: name || slot.name, driver: undefined, trouble });
    this.#options.events.onChange();
  }

  /**
   * Keeps a driver available until `signal` aborts, connecting again whenever it has restarted. `key` is the socket
   * by which it became known. Resolves after the first attempt.
   */
  keep(key: string, signal: AbortSignal, first?: CsiDriver): Promise<void> {
    const { socket = key, name } = first ?? {};
    const slot: Slot = { socket, name, byHand: !first };
    this.#slots.set(key, slot);
    return new Promise((attempted) => {
      this.#stayConnected(key, { ...slot, driver: first }, signal, attempted).then(attempted);
    });
  }

  async #stayConnected(key: string, slot: Slot, signal: AbortSignal, attempted: () => void): Promise<void> {
    let failures = 0;
    for (let connected = slot.driver; !signal.aborted; connected = undefined) {
      try {
        const driver = connected ?? (await this.connect(slot.socket, slot.name, signal));
        const close = (): void => driver.connection.close();
        signal.addEventListener("abort", close);
        if (signal.aborted) return close();
        failures = 0;
        // The newest of several sockets for one name comes last, and serves.
        this.#slots.delete(key);
        this.#slots.set(key, { ...slot, name: driver.name, driver });
        this.#options.events.onChange();
        attempted();
        await driver.connection.lost();
        signal.removeEventListener("abort", close);
        await pause(retryPause(0), signal);
        close();
      } catch (error) {
        if (!signal.aborted) this.setTrouble(key, messageOf(error));
        attempted();
        await pause(retryPause(failures++), signal);
      }
    }
  }

  #find(name: string, service: "node" | "controller"): CsiDriver | undefined {
    return [...this.#slots.values()].findLast(({ driver }) => driver?.name === name && driver[service])?.driver;
  }

  #missing(name: string): Error {
    const slots = [...this.#slots.values()];
    const trouble = slots.find(
      (slot) => slot.trouble && (slot.name ?? name) === name && (slot.name || slot.byHand),
    )?.trouble;
    const known = slots.flatMap(({ driver }) => driver?.name ?? []);
    const advice =
      didYouMean(name, known) ||
      ` Start it with its registrar on ${this.#options.registry}, or give its socket with --csi-endpoint`;
    return refusal(
      "DriverNotRegistered",
      trouble
        ? `the CSI driver ${name} is not available: ${trouble}`
        : `the CSI driver ${name} is not registered.${advice}`,
    );
  }

  #serviceOf<Info>(driver: CsiDriver, info: Info, signal: AbortSignal): Service<Info> {
    const call: Service<Info>["call"] = (method, request, timeoutMs) => {
      const { volumeId, name } = request as { volumeId?: string; name?: string };
      return this.#turns.take(`${driver.name} ${volumeId ?? name}`, () => {
        if (signal.aborted)
          throw refusal(
            "TimedOut",
            `${method} was not sent: an earlier call to ${driver.name} for this volume took all the time`,
          );
        return driver.call(method, request, signal, timeoutMs);
      });
    };
    return { info, call };
  }

  node(name: string, signal: AbortSignal): Service<NodeService> {
    const driver = this.#find(name, "node");
    if (!driver?.node) throw this.#missing(name);
    return this.#serviceOf(driver, driver.node, signal);
  }

  /** The controller service, or `undefined` if the driver is known to have none here. */
  controller(name: string, signal: AbortSignal): Service<Set<string>> | undefined {
    const driver = this.#find(name, "controller");
    if (driver?.controller) return this.#serviceOf(driver, driver.controller, signal);
    // An endpoint that is down may be the one with the controller, and skipping a detach would leak the disk.
    const down = [...this.#slots.values()].some((slot) => slot.byHand && !slot.driver && (slot.name ?? name) === name);
    if (down || !this.#find(name, "node")) throw this.#missing(name);
    return undefined;
  }

  /** Whether a controller with this capability is here now. */
  controllerCan(name: string, capability: string): boolean {
    return this.#find(name, "controller")?.controller?.has(capability) ?? false;
  }

  /** The node services, by driver. One whose driver is restarting is left out. */
  nodes(): Map<string, NodeService> {
    return new Map(
      [...this.#slots.values()].flatMap(({ driver }) => (driver?.node ? [[driver.name, driver.node]] : [])),
    );
  }

  reports(): DriverReport[] {
    const slots = [...this.#slots.values()].filter(({ driver, trouble }) => driver || trouble);
    return slots.map(({ socket, name, driver, trouble }) => {
      const all = [...(driver?.node?.can ?? []), ...(driver?.controller ?? [])];
      const capabilities = [...new Set(all.filter((it) => /^[A-Z]/.test(it) && it !== "UNKNOWN"))];
      return {
        name: name ?? socket,
        type: "csi",
        state: driver ? "ready" : "broken",
        path: socket,
        capabilities,
        message: trouble,
      };
    });
  }
}
