import { dirname, posix } from "node:path";
import { hasCode, refusal } from "../lib/errors.ts";
import type { Host } from "./host/host.ts";
import type { FileType } from "./host/tasks/files.ts";
import { sourceOf, type VolumePlugin } from "./plugin.ts";

export const HOST_PATH = "kubernetes.io/host-path";

/** What each `type` expects at the path. An unset one expects nothing. */
export const HOST_PATH_TYPES: Record<string, FileType | undefined> = {
  "": undefined,
  DirectoryOrCreate: "directory",
  Directory: "directory",
  FileOrCreate: "file",
  File: "file",
  Socket: "socket",
  CharDevice: "character device",
  BlockDevice: "block device",
};

interface HostPath {
  path: string;
  type: string;
}

export function hostPath(host: Host): VolumePlugin<HostPath> {
  /** Throws unless the path is as its type says, or may be made so. */
  async function verify({ path, type }: HostPath): Promise<"present" | "to be made"> {
    const expected = HOST_PATH_TYPES[type];
    if (!expected) return "present";
    const found = await host.typeOf(path).catch((error) => {
      if (hasCode(error, "ENOTDIR", "ELOOP")) return undefined;
      throw error;
    });
    if (found === expected) return "present";
    // Up to the colon these are the kubelet's words, which tests and alerts look for.
    const noun = expected === "socket" ? "socket file" : expected;
    const failed = (cause: string): Error =>
      refusal("HostPathTypeMismatch", `hostPath type check failed: ${path} is not a ${noun}: ${cause}`);
    if (found) throw failed(`it is a ${found}`);
    if (!type.endsWith("OrCreate")) throw failed("it does not exist");
    if (expected === "file" && (await host.typeOf(dirname(path))) !== "directory") {
      throw failed("it cannot be made, because its directory does not exist");
    }
    return "to be made";
  }

  return {
    name: HOST_PATH,
    supports: (spec) => sourceOf(spec, "hostPath") !== undefined,
    describe(spec) {
      const source = sourceOf(spec, "hostPath");
      const path = posix.resolve("/", source?.path ?? "");
      if (spec.block)
        throw refusal("VolumeModeMismatch", "a hostPath cannot be a raw block volume; use a local volume");
      if (spec.persistent?.spec.mountOptions?.length)
        throw refusal(
          "InvalidVolume",
          "mount options are not supported for this volume type: a hostPath takes no mountOptions",
        );
      return {
        config: { path, type: source?.type ?? "" },
        path,
        hostOwned: true,
        readOnly: spec.readOnly,
        summary: `hostPath ${path}`,
      };
    },
    check: async (config) => ((await verify(config)) === "to be made" ? `${config.path} will be made` : undefined),
    async mount({ config }) {
      if ((await verify(config)) === "present") return;
      if (config.type === "FileOrCreate") await host.touch(config.path, 0o644);
      else await host.makeDirectory(config.path, 0o755, 0o755);
    },
    // The path is the host's. Nothing was mounted, and nothing is removed.
    unmount: async () => {},
  };
}
