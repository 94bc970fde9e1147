import { existsSync } from "node:fs";
import { release } from "node:os";
import { messageOf } from "../../../lib/errors.ts";
import { findProgram } from "../../../plugins/host/exec.ts";
import type { Layout } from "../../../plugins/host/layout.ts";
import { MountTable } from "../../../plugins/host/mounts/mount-table.ts";
import { kindOf } from "../../../plugins/host/tasks/locate.ts";
import type { Config } from "../../config/settings.ts";
import { layoutOf } from "../settings.ts";
import { type Finding, failed, ok, warning } from "./finding.ts";

/** Each program, with what it is for and the package that has it. */
const HELPERS = [
  ["mount", "NFS and block devices", "mount"],
  ["blkid", "block devices", "util-linux"],
  ["mkfs.ext4", "formatting blank devices", "e2fsprogs"],
  ["mount.nfs", "NFS volumes", "nfs-common or nfs-utils"],
] as const;

function userCheck(): Finding {
  if (process.getuid?.() === 0) return ok("root", "running as root");
  return failed("root", "not running as root", "Run it with sudo. Only plan and try work without.");
}

function kernelCheck(): Finding {
  try {
    kindOf("/proc");
    return ok("kernel", `Linux ${release()} has openat2`);
  } catch (error) {
    return failed(
      "kernel",
      `Linux ${release()} does not offer openat2: ${messageOf(error)}`,
      "Use Linux 5.6 or later, with no seccomp filter that forbids it.",
    );
  }
}

function propagationCheck({ root, links }: Layout): Finding {
  if (MountTable.read(links).holding(root)?.shared) return ok("propagation", `${root} is on a shared mount`);
  const remedy = 'The agent makes it one. For Bidirectional hostPath mounts too, run "mount --make-rshared /".';
  return warning("propagation", `${root} is not on a shared mount`, remedy);
}

function helperCheck([name, use, source]: (typeof HELPERS)[number]): Finding {
  if (findProgram(name)) return ok("helpers", `${name} is installed`);
  return warning("helpers", `${name} is missing, and needed for ${use}`, `Install ${source}.`);
}

export function machineChecks(config: Config): Finding[] {
  const { manifestPath } = config;
  const findings = [userCheck(), kernelCheck(), propagationCheck(layoutOf(config)), ...HELPERS.map(helperCheck)];
  if (manifestPath && !existsSync(manifestPath)) {
    const message = `${manifestPath} does not exist, so no orphan is cleaned up`;
    findings.push(failed("manifests", message, "Create it, or correct the path."));
  }
  return findings;
}
