import { readdirSync, statSync } from "node:fs";
import { basename, join } from "node:path";
import { messageOf, refusal } from "../../lib/errors.ts";
import { didYouMean } from "../../lib/text/suggest.ts";
import type { DriverEvents, DriverReport } from "../host/drivers.ts";
import type { Host } from "../host/host.ts";
import { escapeName, unescapeName } from "../host/layout.ts";
import { watchTree } from "../host/watch.ts";
import { FlexDriver } from "./driver.ts";

const INIT_MS = 15_000;
/** A driver whose init failed is asked again after this long, or as soon as its file changes. */
const RETRY_MS = 10_000;

interface Slot {
  program: string;
  /** Changes when the program does. */
  signature: string;
  driver?: FlexDriver;
  trouble?: string;
  retryAt?: number;
}

/** Where a driver's attached volumes are mounted for the node. */
export const mountsDirectory = (host: Host, driver: string): string =>
  join(host.layout.plugins, "kubernetes.io/flexvolume", driver, "mounts");

function signatureOf(program: string): string {
  try {
    const { ino, size, mode, ctimeNs } = statSync(program, { bigint: true });
    return mode & 0o111n ? `${ino} ${size} ${ctimeNs}` : `${program} is not executable`;
  } catch {
    return `${program} does not exist`;
  }
}

/** The drivers in the plugin directory, each at `vendor~driver/driver`. */
export class FlexDrivers {
  /** Whether drivers are being looked for. In a plan they are not, since asking one means running it. */
  watching = false;
  readonly #host: Host;
  readonly #directory: string;
  readonly #events: DriverEvents;
  readonly #readOnly: boolean;
  readonly #slots = new Map<string, Slot>();

  constructor(host: Host, directory: string, events: DriverEvents, { readOnly }: { readOnly: boolean }) {
    this.#readOnly = readOnly;
    this.#host = host;
    this.#directory = directory;
    this.#events = events;
  }

  /** Resolves when each driver that is there now has answered its first call, or failed to. */
  async watch(signal: AbortSignal): Promise<void> {
    this.watching = true;
    let first: Promise<unknown> | undefined;
    const scan = (): void => {
      const probes = this.#scan(signal);
      first ??= Promise.all(probes);
    };
    watchTree(this.#directory, 1, scan, signal);
    await first;
  }

  #names(): string[] {
    try {
      const entries = readdirSync(this.#directory, { withFileTypes: true });
      return entries.flatMap((entry) => (entry.name.startsWith(".") || entry.isFile() ? [] : unescapeName(entry.name)));
    } catch {
      return [];
    }
  }

  #scan(signal: AbortSignal): Promise<void>[] {
    const names = this.#names();
    for (const name of this.#slots.keys()) {
      if (!names.includes(name) && this.#slots.delete(name)) this.#events.onChange();
    }
    return names.flatMap((name) => {
      const program = this.#programOf(name);
      const old = this.#slots.get(name);
      const signature = signatureOf(program);
      if (old?.signature === signature && (old.retryAt ?? Number.POSITIVE_INFINITY) > Date.now()) return [];
      // Until the new program has answered, what was known of the old one stands.
      const slot = { ...old, program, signature, retryAt: undefined };
      this.#slots.set(name, slot);
      return this.#probe(name, slot, signal);
    });
  }

  async #probe(name: string, slot: Slot, signal: AbortSignal): Promise<void> {
    const driver = new FlexDriver(name, slot.program, this.#host, this.#events.onCall);
    try {
      if (slot.signature.startsWith("/")) throw new Error(slot.signature);
      await driver.init(AbortSignal.timeout(INIT_MS));
      if (!this.#readOnly) await this.#markWhetherItAttaches(driver).catch(() => {});
      Object.assign(slot, { driver, trouble: undefined });
    } catch (error) {
      Object.assign(slot, { driver: undefined, trouble: messageOf(error), retryAt: Date.now() + RETRY_MS });
    }
    if (!signal.aborted) this.#events.onChange();
  }

  /** The directory of its mounts is also how a plan, which runs no driver, knows that this one attaches. */
  async #markWhetherItAttaches({ name, capabilities }: FlexDriver): Promise<void> {
    const mounts = mountsDirectory(this.#host, name);
    if (capabilities.attach) await this.#host.makeDirectory(mounts);
    else await this.#host.removeIfEmpty(mounts);
  }

  #programOf(name: string): string {
    return join(this.#directory, escapeName(name), basename(name));
  }

  /** Whether it has a directory, which is known before any driver has been run. */
  isInstalled(name: string): boolean {
    return this.#names().includes(name);
  }

  /** Throws, with the cause, if the driver cannot be used now. */
  get(name: string): FlexDriver {
    const slot = this.#slots.get(name);
    if (slot?.driver) return slot.driver;
    if (slot?.trouble) throw refusal("DriverBroken", `the flexVolume driver ${name} cannot be used: ${slot.trouble}`);
    if (slot) throw refusal("Pending", `waiting for the flexVolume driver ${name} to answer init`);
    const where = this.#programOf(name);
    throw refusal(
      "DriverNotFound",
      `the flexVolume driver ${name} is not installed at ${where}.${didYouMean(name, this.#slots.keys())}`,
    );
  }

  reports(): DriverReport[] {
    return [...this.#slots].flatMap(([name, { program: path, driver, trouble: message }]) => {
      const capabilities = Object.entries(driver?.capabilities ?? {}).flatMap(([key, has]) => (has ? key : []));
      if (!driver && !message) return [];
      return { name, type: "flexVolume", state: driver ? "ready" : "broken", path, capabilities, message };
    });
  }
}
