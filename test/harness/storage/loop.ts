import { join } from "node:path";
import { directoryWith, sh } from "../util.ts";

/** A blank loop device. It is detached when the test file ends. */
export function loopDevice(size = "32M") {
  const image = join(directoryWith(), "disk.img");
  return sh('truncate -s "$2" "$1"; losetup --find --show "$1"', image, size);
}
