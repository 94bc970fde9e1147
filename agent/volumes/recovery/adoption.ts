import type { MountPlace } from "../../../plugins/host/layout.ts";
import type { SharedVolume } from "../../../plugins/plugin.ts";
import type { PluginRegistry } from "../../../plugins/registry.ts";
import { type ActualDevice, type ActualMount, type ActualState, actualOf } from "../actual-state.ts";
import type { Core } from "../core.ts";
import { type DesiredMount, mountKey } from "../desired-state.ts";
import { mountRequest } from "../operations/requests.ts";
import type { Ledger } from "./ledger.ts";

/**
 * Compares a mount that was found at start with what its pod asks for, so that one which is in order is not
 * touched. This only reads the machine.
 */
async function adopt(wanted: DesiredMount, actual: ActualState, registry: PluginRegistry): Promise<void> {
  const found = actual.mount(wanted);
  if (!found?.found) return;
  const plugin = registry.byName(wanted.plugin);
  // A record that says "uncertain" is believed. Without a record, the plugin's word is all there is.
  const trusted = found.state === "mounted" || found.names.length === 0;
  const current = trusted ? await plugin?.inspect?.(mountRequest(wanted, actual)).catch(() => undefined) : undefined;
  if (actual.mount(wanted) !== found) return;

  const { revision, shared } = wanted.description;
  const sound = current !== undefined || (found.state === "mounted" && (revision !== undefined || !plugin?.inspect));
  // It may have been set up under another name of the root, and its driver knows it by that one.
  const keepsPath = !found.unidentified && (found.isMount || (sound && !!found.handle.driver));
  actual.setMount({
    ...actualOf(wanted),
    path: keepsPath ? found.path : wanted.path,
    notes: found.notes,
    driversMounts: found.driversMounts,
    state: sound ? "mounted" : "uncertain",
    isMount: found.isMount,
    revision: current && revision,
    refreshAt: current?.refreshAt,
  });

  if (shared) adoptDevice(wanted, shared, found, actual);
}

function adoptDevice(wanted: DesiredMount, shared: SharedVolume, found: ActualMount, actual: ActualState): void {
  const { volume, plugin, name, block } = wanted;
  const { handle = {} } = wanted.description;
  // Without a record, a device may have left no trace, or one that does not tell whether it was attached.
  const device: ActualDevice = actual.device(volume) ?? {
    volume,
    name,
    block,
    handle,
    plugin,
    id: shared.id,
    path: shared.path,
    attachable: false,
    attach: "detached",
    mount: shared.path ? "uncertain" : "unmounted",
  };
  const guess = shared.attach ? "uncertain" : "detached";
  const attach = found.names.length === 0 && device.attach !== "attached" ? guess : device.attach;
  actual.setDevice({
    ...device,
    handle: { ...handle, ...device.handle },
    attach,
    attachable: attach !== "detached",
    found: false,
  });
}

/** The found mounts that are being compared with their pod's spec. No operation touches one meanwhile. */
export class Adoptions {
  readonly #core: Core;
  readonly #registry: PluginRegistry;
  readonly #ledger: Ledger;
  readonly #underWay = new Map<string, Promise<void>>();

  constructor(core: Core, registry: PluginRegistry, ledger: Ledger) {
    this.#core = core;
    this.#registry = registry;
    this.#ledger = ledger;
  }

  isUnderWay(place: MountPlace): boolean {
    return this.#underWay.has(mountKey(place));
  }

  /** Resolves when those that have been begun are over. */
  async finished(): Promise<void> {
    await Promise.all(this.#underWay.values());
  }

  /** Begins the comparison, if this mount was found at start and has had none. */
  consider(wanted: DesiredMount): void {
    if (this.#core.actual.mount(wanted)?.found && !this.isUnderWay(wanted))
      this.#underWay.set(mountKey(wanted), this.#adopt(wanted));
  }

  async #adopt(wanted: DesiredMount): Promise<void> {
    const { actual, changes } = this.#core;
    const found = actual.mount(wanted);
    await adopt(wanted, actual, this.#registry);
    // What a kubelet made gets its second record now, while the spec is at hand.
    if (found?.names.length === 0) {
      const device = actual.device(wanted.volume);
      await Promise.allSettled([
        this.#ledger.saveMount(wanted, actual.mount(wanted)),
        device && this.#ledger.saveDevice(wanted.volume, device),
      ]);
    }
    this.#underWay.delete(mountKey(wanted));
    changes.announce([wanted.volume, found?.volume ?? wanted.volume], [wanted.podUid]);
  }
}
