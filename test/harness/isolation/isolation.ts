// Namespaces for tests and benchmarks, and clearing up what outlives a namespace.
import { spawnSync } from "node:child_process";
import { existsSync, mkdtempSync, readdirSync, readFileSync, realpathSync, rmdirSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { PATH, TOP, UNPACKED, unshareFlags } from "../tools.ts";

const CGROUPS = "/sys/fs/cgroup";

function removeCgroupTree(path) {
  try {
    for (const entry of readdirSync(path, { withFileTypes: true }))
      if (entry.isDirectory()) removeCgroupTree(join(path, entry.name));
    rmdirSync(path);
  } catch {
    // Not there, or in use by someone else.
  }
}

/** Where a top-level cgroup of this name would be, in every hierarchy. */
export const cgroupsNamed = (name) =>
  existsSync(CGROUPS) ? [".", ...readdirSync(CGROUPS)].map((it) => join(CGROUPS, it, name)) : [];
export const removeCgroups = (paths) => paths.forEach(removeCgroupTree);

/** The loop devices whose file has this text in its path. */
export function loopDevicesOf(text) {
  return readdirSync("/sys/block").flatMap((name) => {
    try {
      return readFileSync(`/sys/block/${name}/loop/backing_file`, "utf8").includes(text) ? `/dev/${name}` : [];
    } catch {
      return [];
    }
  });
}

/** A command prefix that runs a program in namespaces of its own, its environment, and what to call after it has ended. */
export function isolated() {
  const flags = unshareFlags();
  const scratch = mkdtempSync(join(realpathSync(tmpdir()), "vt-"));
  const env = {
    // Extra certificates slow every start of Node, and no test reaches a server that needs them.
    NODE_EXTRA_CA_CERTS: undefined,
    PATH,
    TMPDIR: scratch,
    VOLUMELET_TEST_UNPACKED: UNPACKED,
  };
  if (flags) env.VOLUMELET_TEST_ISOLATION = flags.includes("--user") ? "user" : "root";
  return {
    prefix: flags ? ["unshare", ...flags, join(TOP, "test/harness/isolation/enter.sh")] : [],
    env,
    cleanUp() {
      // Loop devices and cgroups belong to the whole machine.
      for (const device of loopDevicesOf(basename(scratch)))
        spawnSync("losetup", ["--detach", device], { env: { PATH } });
      removeCgroups(cgroupsNamed(basename(scratch)));
      spawnSync("chmod", ["-R", "u+rwX", scratch]);
      spawnSync("rm", ["-rf", "--one-file-system", scratch]);
    },
  };
}
