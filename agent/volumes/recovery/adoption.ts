import type { PluginRegistry } from "../../../plugins/registry.ts";
import { type ActualState, actualOf } from "../actual-state.ts";
import type { DesiredMount } from "../desired-state.ts";
import { mountRequest } from "../requests.ts";

/**
 * Compares a mount that was found at start with what its pod asks for, so that one which is in order is not
 * touched. This only reads the machine.
 */
export async function adopt(wanted: DesiredMount, actual: ActualState, registry: PluginRegistry): Promise<void> {
  const found = actual.mount(wanted);
  if (!found?.found) return;
  const plugin = registry.byName(wanted.plugin);
  // A record that says "uncertain" is believed. Without a record, the plugin's word is all there is.
  const trusted = found.state === "mounted" || found.names.length === 0;
  const current = trusted ? await plugin?.inspect?.(mountRequest(wanted, actual)).catch(() => undefined) : undefined;
  if (actual.mount(wanted) !== found) return;

  const { revision, shared, handle = {} } = wanted.description;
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

  if (!shared) return;
  // Without a record, a device may have left no trace, or one that does not tell whether it was attached.
  const { volume, name, block } = wanted;
  const device = actual.device(volume) ?? {
    ...{ volume, name, block, handle, plugin: wanted.plugin, id: shared.id, path: shared.path },
    ...({ attachable: false, attach: "detached", mount: shared.path ? "uncertain" : "unmounted" } as const),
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
