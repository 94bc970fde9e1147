import { isIPv6 } from "node:net";
import { refusal } from "../lib/errors.ts";
import { findProgram } from "./host/exec.ts";
import type { Host } from "./host/host.ts";
import { sourceOf, type VolumePlugin } from "./plugin.ts";

interface Export {
  address: string;
  options: string[];
}

const NO_HELPER = "mount.nfs is not installed: install nfs-common (Debian, Ubuntu) or nfs-utils (Fedora, SUSE)";
/** A host name or an address. It cannot start with a dash, which mount.nfs would take for a flag. */
const SERVER = /^[\w[:][-\w.:%[\]]*$/;

export const exportAddress = (server: string, path: string): string =>
  `${isIPv6(server) ? `[${server}]` : server}:${path}`;

export async function mountExport(
  host: Host,
  { address, options }: Export,
  at: string,
  signal: AbortSignal,
): Promise<void> {
  if (!SERVER.test(address.slice(0, address.indexOf(":/"))))
    throw refusal("InvalidVolume", `"${address}" is not an NFS export`);
  if (!findProgram("mount.nfs")) throw refusal("HelperMissing", NO_HELPER);
  await host.mount({ type: "nfs", from: address, at, options }, signal);
}

export const nfs = (host: Host): VolumePlugin<Export> => ({
  name: "kubernetes.io/nfs",
  supports: (spec) => sourceOf(spec, "nfs") !== undefined,
  describe(spec) {
    const { server = "", path = "", readOnly: sourceReadOnly = false } = sourceOf(spec, "nfs") ?? {};
    if (spec.block) throw refusal("VolumeModeMismatch", "an NFS export cannot be a raw block volume");
    if (!SERVER.test(server)) throw refusal("InvalidVolume", `nfs.server "${server}" is not a host name or an address`);
    const readOnly = spec.readOnly || sourceReadOnly;
    const options = [...(spec.persistent?.spec.mountOptions ?? [])];
    // It comes last, where it wins over an "rw" among the options.
    if (readOnly) options.push("ro");
    const address = exportAddress(server, path);
    return { config: { address, options }, readOnly, summary: `NFS ${address}` };
  },
  check: async () => (findProgram("mount.nfs") ? undefined : `assumed that NFS can be mounted, but ${NO_HELPER}`),
  async mount({ config, path }, signal) {
    await mountExport(host, config, path, signal);
  },
  unmount: ({ directory }) => host.unmount(directory),
  stats: ({ path }) => host.usage(path, "filesystem"),
});
