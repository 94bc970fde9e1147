// A second kernel on this machine's files, for what the host's kernel or PID 1 cannot show.
import { basename, join } from "node:path";
import { build } from "esbuild";
import { TOP } from "../tools.ts";
import { directoryWith, put, run } from "../util.ts";

/** Makes one JavaScript file of a script for the guest, where a loader would be slow and could keep no cache. */
export async function bundledForGuest(script) {
  // Two levels below the top, as the harness is, which finds the checkout from its own place.
  const outfile = join(TOP, "node_modules/.cache", `${basename(script, ".ts")}.mjs`);
  await build({ entryPoints: [script], outfile, bundle: true, format: "esm", platform: "node", packages: "external" });
  return outfile;
}

/** Boots, runs a shell script as PID 1, and resolves with all that was printed. `$SHARED` is a directory that both sides can write. */
export async function inGuest(script, { shared = directoryWith(), timeoutMs = 280_000 } = {}) {
  const init = put(
    join(shared, "init"),
    `#!/bin/bash
export PATH='${process.env.PATH}' SHARED='${shared}' TMPDIR=/mnt HOME=/mnt
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t hostfs -o "$SHARED" none "$SHARED"
for directory in /run /mnt /var/lib /var/log; do mount -t tmpfs tmpfs "$directory"; done
mkdir -p /run/kernel/lib/modules
mount --bind /usr/lib/uml/modules /run/kernel/lib/modules
mount --make-rshared /
ip link set lo up
${script}
echo o > /proc/sysrq-trigger
sleep 10
`,
    0o755,
  );
  const options = [
    "mem=1024M",
    "root=/dev/root",
    "rootfstype=hostfs",
    "ro",
    `init=${init}`,
    `uml_dir=${shared}`,
    "con=null",
    "con0=null,fd:1",
    "quiet",
  ];
  // The guest signals its whole process group as it ends.
  const { stdout, stderr } = await run("setsid", ["--wait", "linux.uml", ...options], {
    env: { ...process.env, TMPDIR: "/run" },
    timeout: timeoutMs,
  });
  return `${stdout}${stderr}`.replaceAll("\r", "");
}
