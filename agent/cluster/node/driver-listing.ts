import type { CsiDriver } from "../../../plugins/csi/driver.ts";
import type { CsiDrivers } from "../../../plugins/csi/drivers.ts";
import { type Api, PASSING, unlessStatus } from "../api/api.ts";
import { Job } from "../api/job.ts";
import { CsiNode } from "./csi-node.ts";
import type { NodeKeeper } from "./keeper.ts";

export class DriverListing {
  readonly #api: Api;
  readonly #keeper: NodeKeeper;
  readonly #drivers: CsiDrivers;
  readonly #csiNode: CsiNode;
  readonly #job: Job;
  /** The drivers that have registered since the start. */
  readonly #seen = new Set<string>();

  constructor(api: Api, keeper: NodeKeeper, drivers: CsiDrivers) {
    this.#api = api;
    this.#keeper = keeper;
    this.#drivers = drivers;
    this.#csiNode = new CsiNode(api, keeper);
    this.#job = new Job(api, "listing the node's CSI drivers", () => this.#listAll());
  }

  changed(): void {
    this.#job.ask();
  }

  /** While the server is away a driver registers all the same, and is listed later: its pods must be able to go on. */
  async announce({ name, node }: CsiDriver): Promise<void> {
    if (!node || !this.#keeper.node || this.#api.trouble) return;
    await this.#csiNode.publish(new Map([[name, node]]), () => false).catch(unlessStatus(409, ...PASSING));
  }

  async #listAll(): Promise<void> {
    const services = this.#drivers.nodes();
    for (const name of services.keys()) this.#seen.add(name);
    if (this.#keeper.node) await this.#csiNode.publish(services, (name) => this.#hasGone(name));
  }

  /** A driver that is only restarting stays listed. */
  #hasGone(name: string): boolean {
    return this.#seen.has(name) && !this.#drivers.reports().some((it) => it.name === name);
  }
}
