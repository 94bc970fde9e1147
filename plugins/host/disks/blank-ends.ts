import * as fs from "node:fs";
import { closing } from "../libc.ts";

/** Signatures of filesystems, RAID members and partition tables all lie within this distance of either end. */
const SIGNATURE_SPAN = 1 << 20;

/** Whether both ends of a block device hold nothing but zeros. It throws if the device is in use. */
export function hasBlankEnds(device: string): boolean {
  return closing(fs.openSync(device, fs.constants.O_RDONLY | fs.constants.O_EXCL), (fd) => {
    const { rdev } = fs.fstatSync(fd, { bigint: true });
    const major = (rdev >> 8n) & 0xfffn;
    const minor = (rdev & 0xffn) | ((rdev >> 12n) & 0xfff00n);
    const size = Number(fs.readFileSync(`/sys/dev/block/${major}:${minor}/size`, "utf8")) * 512;
    const span = Math.min(size, SIGNATURE_SPAN);
    const bytes = Buffer.alloc(span);
    const isBlank = (offset: number): boolean =>
      fs.readSync(fd, bytes, 0, span, offset) === span && bytes.every((byte) => byte === 0);
    return size > 0 && isBlank(0) && isBlank(size - span);
  });
}
