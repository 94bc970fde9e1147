// The root directory that release 0.1.0 wrote, from fixtures/root-format-1.tar.gz. test/harness/storage/record-old-root.ts made it.

import { rmSync } from "node:fs";
import { join } from "node:path";
import { TOP } from "../tools.ts";
import { read, sh } from "../util.ts";
import { useRoot } from "./roots.ts";

export const ARCHIVE = join(TOP, "fixtures/root-format-1.tar.gz");
export const OLD_ROOT = "/var/lib/kubelet";
export const OLD_MANIFESTS = "/var/lib/manifests";

let isUnpacked = false;

/** Points a node that is not running at other directories. */
export function relocate(node, root, manifests = node.manifests) {
  useRoot(node, root);
  node.manifests = manifests;
  node.flags = node.flags.map((flag) =>
    flag.startsWith("--pod-manifest-path=") ? `--pod-manifest-path=${manifests}` : flag,
  );
  return node;
}

/** Puts the root and its manifests where they were written, as after a reboot. Returns what that release reported. */
export function unpackOldRoot() {
  // What an earlier test has left there goes, mounts included.
  if (isUnpacked) sh("umount --lazy /var/lib");
  isUnpacked = true;
  sh('mount -t tmpfs old-root /var/lib; tar -xpzf "$1" -C /var/lib', ARCHIVE);
  const facts = JSON.parse(read("/var/lib/facts.json"));
  rmSync("/var/lib/facts.json");
  return facts;
}
