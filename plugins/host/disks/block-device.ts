import { hasReason, messageOf, refusal, VolumeError } from "../../../lib/errors.ts";
import { findProgram } from "../exec.ts";
import type { Host, MountRequest } from "../host.ts";

/** blkid's status when it found no signature. It gives the same for a device that it cannot read. */
const NO_SIGNATURE = 2;
/** fsck's status for errors that it could not correct. */
const UNCORRECTED = 4;
/** A half-made or half-repaired filesystem is worse than a slow one, so these outlive the operation's deadline, and the agent. */
const FORMAT_DEADLINE_MS = 60 * 60_000;

/** The filesystem on a device, or `undefined` if it has no signature at all. */
async function filesystemOn(host: Host, device: string, signal: AbortSignal): Promise<string | undefined> {
  const { status, stdout, stderr } = await host.exec("blkid", ["-p", "-o", "export", "--", device], signal);
  if (status === NO_SIGNATURE && stderr === "") return undefined;
  if (status !== 0) throw refusal("DeviceUnreadable", `cannot tell what is on ${device}: ${stderr.trim()}`);
  const fields = new Map(stdout.split("\n").map((line) => line.split("=", 2) as [string, string]));
  if (fields.get("USAGE") === "filesystem") return fields.get("TYPE");
  // A blank partition has an entry in its disk's table, and nothing else.
  if (!fields.has("TYPE") && !fields.has("PTTYPE")) return undefined;
  const content = fields.has("TYPE") ? `${fields.get("TYPE")} data` : "a partition table";
  throw refusal("DeviceNotBlank", `${device} holds ${content}, so it is neither formatted nor mounted`);
}

async function format(host: Host, device: string, type: string): Promise<void> {
  if (!(await host.hasBlankEnds(device))) {
    const advice = `If nothing on it is needed, run mkfs.${type} on it yourself`;
    throw refusal(
      "DeviceNotBlank",
      `${device} has no known filesystem but is not blank, so it is not formatted. ${advice}`,
    );
  }
  host.log.info({ device, type }, "formatting a blank device");
  // The kubelet's flags: no blocks are reserved for root.
  const flags = /^ext[34]$/.test(type) ? ["-F", "-m0"] : [];
  const { status, stderr } = await host.exec(
    `mkfs.${type}`,
    [...flags, device],
    AbortSignal.timeout(FORMAT_DEADLINE_MS),
    { outlivesAgent: true },
  );
  if (status !== 0) throw new VolumeError("FormatFailed", `formatting ${device} failed: ${stderr.trim()}`);
}

async function repair(host: Host, device: string): Promise<void> {
  if (!findProgram("fsck")) return host.log.warn({ device }, "fsck is not installed, so the filesystem is not checked");
  const { status, stdout } = await host.exec("fsck", ["-a", device], AbortSignal.timeout(FORMAT_DEADLINE_MS), {
    outlivesAgent: true,
  });
  if (status === UNCORRECTED) throw refusal("FilesystemDamaged", `fsck could not repair ${device}: ${stdout.trim()}`);
}

/** blkid and the kernel do not always use one name, as with ntfs and ntfs3. So, as under the kubelet, the kernel decides. */
async function mountAsOtherType(host: Host, request: MountRequest, found: string, signal: AbortSignal): Promise<void> {
  try {
    await host.mount(request, signal);
  } catch (error) {
    if (!hasReason(error, "MountFailed") || (await host.isMountPoint(request.at))) throw error;
    await host.removeIfEmpty(request.at);
    const mismatch = `${request.from} holds ${found}, not ${request.type}; it is not formatted again`;
    throw refusal("FilesystemMismatch", `${mismatch} (${messageOf(error)})`);
  }
}

/** Mounts a block device, formatting it first only if it is proven blank. An empty `type` means what is there, or ext4. */
export async function formatAndMount(
  host: Host,
  request: MountRequest,
  access: { mayWrite: boolean },
  signal: AbortSignal,
): Promise<void> {
  if (await host.isMountPoint(request.at)) return;
  if (!/^([a-z0-9][\w.-]*)?$/.test(request.type))
    throw refusal("InvalidVolume", `fsType "${request.type}" is not a filesystem`);
  if (!request.from.startsWith("/")) throw refusal("InvalidVolume", `"${request.from}" is not the path of a device`);
  const found = await filesystemOn(host, request.from, signal);
  const type = request.type || found || "ext4";
  const compatible = found === type || (type === "ext4" && /^ext[23]$/.test(found ?? ""));
  const mayWrite = access.mayWrite && !request.options.includes("ro");
  if (found === undefined) {
    if (!mayWrite)
      throw refusal("DeviceNotFormatted", `${request.from} has no filesystem, and the volume is read-only`);
    await format(host, request.from, type);
  } else if (!compatible) {
    return mountAsOtherType(host, { ...request, type }, found, signal);
  } else if (mayWrite) await repair(host, request.from);
  await host.mount({ ...request, type }, signal);
}
