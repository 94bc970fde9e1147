import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { pause } from "../../lib/async/clock.ts";
import { messageOf } from "../../lib/errors.ts";
import type { Connection, ResponseOf } from "../../lib/grpc.ts";
import { watchTree } from "../host/watch.ts";
import type { CsiDriver } from "./driver.ts";
import { type CsiDrivers, retryPause } from "./drivers.ts";
import type { RegistrationDefinition } from "./generated/pluginregistration/Registration.ts";

const CALL_MS = 5000;
const DEPTH = 2;
/** A socket that nobody has answered on this often is a dead registrar's, and is tried at a slower pace. */
const PATIENT_TRIES = 20;
const SLOW_RETRY_MS = 15_000;

/** The sockets under a directory. Each has an identity that changes when it is replaced. */
function socketsIn(directory: string, depth: number): [string, string][] {
  try {
    return readdirSync(directory).flatMap((name): [string, string][] => {
      const path = join(directory, name);
      const stats = name.startsWith(".") ? undefined : statSync(path, { bigint: true, throwIfNoEntry: false });
      if (stats?.isSocket()) return [[path, `${stats.ino} ${stats.mtimeNs}`]];
      return stats?.isDirectory() && depth > 0 ? socketsIn(path, depth - 1) : [];
    });
  } catch {
    return [];
  }
}

type PluginInfo = ResponseOf<RegistrationDefinition["GetInfo"]>;

/** Why a plugin can never register, if it cannot. */
function objectionTo({ type, supportedVersions }: PluginInfo): string | undefined {
  if (type !== "CSIPlugin") return `plugins of the type "${type}" cannot register here; only CSIPlugin can`;
  if (supportedVersions.some((version) => /^v?1(\.|$)/.test(version))) return undefined;
  return `it supports the CSI versions [${supportedVersions.join(", ")}], and version 1 is needed`;
}

/** Registers the drivers whose registrars have a socket in `<root>/plugins_registry`, for as long as they have. */
export class Registrations {
  readonly #drivers: CsiDrivers;
  readonly #announce: (driver: CsiDriver) => Promise<void>;
  readonly #sockets = new Map<string, { identity: string; stop: AbortController }>();

  /** `announce` runs before a driver is told that it is registered. If it throws, registration is tried again. */
  constructor(drivers: CsiDrivers, announce: (driver: CsiDriver) => Promise<void>) {
    this.#drivers = drivers;
    this.#announce = announce;
  }

  /** Resolves when each socket that is there now has had a first attempt. */
  async watch(directory: string, signal: AbortSignal): Promise<void> {
    let attempts: Promise<unknown> = Promise.resolve();
    signal.addEventListener("abort", () => {
      for (const { stop } of this.#sockets.values()) stop.abort();
    });
    const scan = (): void => {
      const present = new Map(socketsIn(directory, DEPTH));
      for (const [path, { identity, stop }] of this.#sockets) {
        if (present.get(path) === identity) continue;
        stop.abort();
        this.#sockets.delete(path);
        this.#drivers.setTrouble(path, undefined);
      }
      for (const [path, identity] of present) {
        if (this.#sockets.has(path)) continue;
        const stop = new AbortController();
        this.#sockets.set(path, { identity, stop });
        const attempt = new Promise<void>((attempted) => this.#register(path, stop.signal, attempted));
        attempts = attempts.then(() => attempt);
      }
    };
    watchTree(directory, DEPTH, scan, signal);
    await attempts;
  }

  async #register(path: string, signal: AbortSignal, attempted: () => void): Promise<void> {
    const { Connection, loadProto } = await import("../../lib/grpc.ts");
    const proto = loadProto(new URL("./registration.proto", import.meta.url));
    for (let failures = 0; !signal.aborted; failures++) {
      const registrar = new Connection<RegistrationDefinition>(path, proto);
      const done = await this.#attempt(path, registrar, signal).finally(() => registrar.close());
      attempted();
      if (done) return;
      await pause(failures < PATIENT_TRIES ? retryPause(failures) : SLOW_RETRY_MS, signal);
    }
    attempted();
  }

  /** Whether the matter is settled, for better or worse. */
  async #attempt(path: string, registrar: Connection<RegistrationDefinition>, signal: AbortSignal): Promise<boolean> {
    const notify = (error: string): Promise<unknown> =>
      registrar.call("NotifyRegistrationStatus", { pluginRegistered: !error, error }, signal, CALL_MS);
    let info: PluginInfo | undefined;
    let driver: CsiDriver | undefined;
    try {
      info = await registrar.call("GetInfo", {}, signal, CALL_MS);
      const objection = objectionTo(info);
      if (objection) throw new Error(objection);
      driver = await this.#drivers.connect(
        info.endpoint.replace(/^unix:(\/\/)?/, "") || path,
        info.name || "(no name)",
        signal,
      );
      await this.#announce(driver);
      await notify("");
      signal.throwIfAborted();
      await this.#drivers.keep(path, signal, driver);
      return true;
    } catch (error) {
      driver?.connection.close();
      if (signal.aborted) return true;
      this.#drivers.setTrouble(path, `its registration failed: ${messageOf(error)}`, info?.name);
      if (!info) return false;
      await notify(messageOf(error)).catch(() => {});
      return objectionTo(info) !== undefined;
    }
  }
}
