/** The built-in provisioners: a directory on this node, and one on an NFS export. */

import { join, posix } from "node:path";
import { refusal } from "../../../lib/errors.ts";
import { didYouMean } from "../../../lib/text/suggest.ts";
import type { Host } from "../../../plugins/host/host.ts";
import { exportAddress, mountExport } from "../../../plugins/nfs.ts";
import type { Order } from "../claims/records.ts";
import type { StorageClass } from "../claims/specs.ts";
import type { Provisioner } from "./provisioner.ts";

function expectPlainDirectory({ claim, storageClass, cloneOf }: Order, parameters: string[]): void {
  const { name } = storageClass.metadata;
  if (claim.spec.volumeMode === "Block")
    throw refusal("VolumeModeMismatch", `the class "${name}" makes directories, and cannot give a raw block volume`);
  if (cloneOf) throw refusal("UnsupportedField", `the class "${name}" cannot clone a claim`);
  const unknown = Object.keys(storageClass.parameters ?? {}).find((key) => !parameters.includes(key));
  if (unknown)
    throw refusal(
      "InvalidStorageClass",
      `the class "${name}" has the unknown parameter "${unknown}".${didYouMean(unknown, parameters)}`,
    );
}

export function localProvisioner(host: Host): Provisioner {
  const pathOf = ({ name }: Order): string => host.layout.own("volumes", name);
  const preview: Provisioner["preview"] = (order) => {
    expectPlainDirectory(order, []);
    return { source: { local: { path: pathOf(order) } } };
  };
  return {
    choosesIds: false,
    preview,
    async create(order) {
      const made = preview(order);
      await host.makeDirectory(pathOf(order));
      await host.chmod(pathOf(order), 0o777);
      return made;
    },
    async delete(order) {
      const [user] = (await host.mountsWithin("/")).filter(({ root }) => root.split("/").includes(order.name));
      if (user) throw refusal("VolumeInUse", `it is still mounted at ${user.at}`);
      await host.removeTree(pathOf(order));
    },
    fate: () => "deleted",
  };
}

export function nfsProvisioner(host: Host): Provisioner {
  const archives = ({ parameters }: StorageClass): boolean => parameters?.archiveOnDelete?.toLowerCase() !== "false";
  const directoryOf = ({ claim: { metadata }, name }: Order): string =>
    `${`${metadata.namespace}-${metadata.name}`.slice(0, 200)}-${name}`;

  function exportOf(order: Order): { server: string; path: string } {
    expectPlainDirectory(order, ["server", "path", "archiveOnDelete"]);
    const { server, path, archiveOnDelete = "true" } = order.storageClass.parameters ?? {};
    const invalid = (what: string): Error =>
      refusal("InvalidStorageClass", `the class "${order.storageClass.metadata.name}" needs ${what}`);
    if (!server || !path?.startsWith("/")) throw invalid("the parameters server and path, which name an NFS export");
    if (!/^(true|false)$/i.test(archiveOnDelete)) throw invalid('archiveOnDelete to be "true" or "false"');
    return { server, path };
  }

  /** Mounts the whole export for as long as `work` takes. */
  async function onExport(order: Order, signal: AbortSignal, work: (top: string) => Promise<void>): Promise<void> {
    const { server, path } = exportOf(order);
    const top = host.layout.own("exports", order.name);
    try {
      await mountExport(
        host,
        { address: exportAddress(server, path), options: order.storageClass.mountOptions ?? [] },
        top,
        signal,
      ).catch((error) => {
        // The export was never reached, so a corrected class may be tried in its place.
        throw signal.aborted ? error : refusal(error.reason ?? "MountFailed", error.message);
      });
      await work(top);
    } finally {
      await host.unmount(top);
    }
  }

  const preview: Provisioner["preview"] = (order) => {
    const { server, path } = exportOf(order);
    return { source: { nfs: { server, path: posix.join(path, directoryOf(order)) } } };
  };
  return {
    choosesIds: false,
    preview,
    async create(order, signal) {
      await onExport(order, signal, async (top) => {
        await host.makeDirectory(join(top, directoryOf(order)));
        await host.chmod(join(top, directoryOf(order)), 0o777);
      });
      return preview(order);
    },
    delete: (order, _made, { entirely }, signal) =>
      onExport(order, signal, async (top) => {
        const directory = join(top, directoryOf(order));
        if ((await host.kindOf(directory)) === "none") return;
        if (entirely || !archives(order.storageClass)) await host.removeTree(directory);
        else await host.move(directory, join(top, `archived-${directoryOf(order)}`));
      }),
    fate: (storageClass) => (archives(storageClass) ? "archived" : "deleted"),
  };
}
