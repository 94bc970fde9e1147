// The real kubelet, for comparison.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { Daemon, directoryWith, put, read, sh } from "../util.ts";

/** The kubelet would rewrite these settings of the whole machine, unless they already read as it wants. */
const WANTED_SETTINGS = {
  "vm/overcommit_memory": 1,
  "vm/panic_on_oom": 0,
  "kernel/panic": 10,
  "kernel/panic_on_oops": 1,
  "kernel/keys/root_maxkeys": 1_000_000,
  "kernel/keys/root_maxbytes": 25_000_000,
};

let isShielded = false;

function shieldSettings() {
  for (const [name, value] of Object.entries(WANTED_SETTINGS)) {
    const path = `/proc/sys/${name}`;
    if (!existsSync(path)) continue;
    sh('mount --bind "$1" "$2"', put(join(directoryWith(), "value"), `${value}\n`), path);
    if (Number(read(path)) !== value) throw new Error(`${name} is not shielded`);
  }
  isShielded = true;
}

export function startKubelet(flags) {
  if (!isShielded) shieldSettings();
  return new Daemon("kubelet", [...flags, "--oom-score-adj=0"]);
}
