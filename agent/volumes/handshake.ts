import { Topics } from "../../lib/async/signals.ts";
import type { ActualMount } from "./actual-state.ts";
import type { Core } from "./core.ts";
import type { Handshake } from "./planner.ts";

const IN_USE = "volumes in use";

/** Who attaches, in a cluster. */
export type Attacher = "controller" | "node";

/** The node's side of `volumesInUse` and `volumesAttached`, by which a cluster never detaches what is mounted. */
export class AttachHandshake {
  /** What the planner may know of it. Unset without a cluster. */
  readonly facts: Handshake | undefined;
  readonly #core: Core;
  readonly #topics = new Topics();
  readonly #inUse = new Set<string>();
  readonly #reported = new Set<string>();
  readonly #attached = new Map<string, string>();
  readonly #unidentified: ActualMount[];
  #wasSynced = false;

  constructor(core: Core, attacher: Attacher | undefined) {
    const { actual, changes } = core;
    this.#core = core;
    this.#unidentified = actual.mounts().filter((mount) => mount.unidentified);
    this.facts = attacher && {
      reported: this.#reported,
      attached: attacher === "controller" ? this.#attached : undefined,
    };
    // A controller may have attached a volume anew while the agent was away.
    if (attacher === "controller") for (const { volume } of actual.devices()) this.#doubtAttachment(volume);
    changes.onVolumes((volumes) => this.#recount(volumes));
  }

  /** The attachable volumes that are wanted or may be staged, as `node.status.volumesInUse` lists them. */
  volumesInUse(): string[] {
    return [...this.#inUse].sort();
  }

  /** Whether `volumesInUse` is sure to be whole. It is not before the sync, nor while a mount is unidentified. */
  get knowsAllVolumes(): boolean {
    const { desired, actual } = this.#core;
    return desired.synced && this.#unidentified.every((mount) => !actual.mount(mount)?.unidentified);
  }

  /** Calls `listener` whenever one of those two may have changed. */
  watchVolumesInUse(listener: () => void): () => void {
    return this.#topics.subscribe(IN_USE, listener);
  }

  /** The API server has stored exactly this list. */
  markVolumesAsReportedInUse(volumes: string[]): void {
    const fresh = volumes.filter((volume) => !this.#reported.has(volume));
    this.#reported.clear();
    for (const volume of volumes) if (this.#inUse.has(volume)) this.#reported.add(volume);
    if (fresh.length > 0) this.#core.changes.announce(fresh);
  }

  /** The node's `volumesAttached`: device paths by volume. */
  setAttachedByController(attached: Map<string, string>): void {
    const differing = [...attached.keys(), ...this.#attached.keys()].filter(
      (it) => attached.get(it) !== this.#attached.get(it),
    );
    this.#attached.clear();
    for (const [volume, path] of attached) this.#attached.set(volume, path);
    for (const volume of differing) {
      if (!attached.has(volume)) this.#doubtAttachment(volume);
      this.#core.reconciler.retryNow(volume);
    }
    this.#core.changes.announce(differing);
  }

  volumeIsAttached(volume: string): boolean {
    return this.#core.actual.device(volume)?.attach === "attached";
  }

  /** If it is attached anew, it has a new device path or publish context. */
  #doubtAttachment(volume: string): void {
    const device = this.#core.actual.device(volume);
    if (device?.attach === "attached") this.#core.actual.setDevice({ ...device, attach: "uncertain" });
  }

  #isInUse(volume: string): boolean {
    const { desired, actual } = this.#core;
    const wanted = desired.mountsOf(volume).some(({ description }) => description.shared?.attach);
    return wanted || !!actual.device(volume)?.attachable;
  }

  #recount(volumes: string[]): void {
    const differing = [...new Set(volumes)].filter((volume) => this.#isInUse(volume) !== this.#inUse.has(volume));
    for (const volume of differing) {
      if (this.#inUse.delete(volume)) this.#reported.delete(volume);
      else this.#inUse.add(volume);
    }
    const mayKnowMore = this.#core.desired.synced !== this.#wasSynced || this.#unidentified.length > 0;
    this.#wasSynced = this.#core.desired.synced;
    if (differing.length > 0 || mayKnowMore) this.#topics.publish(IN_USE);
  }
}
