import { closeSync, openSync } from "node:fs";
import { poll } from "../libc.ts";

const POLLPRI = 2;

/** Asks the kernel whether anything was mounted or unmounted, which costs far less than reading the table. */
export class MountChanges {
  readonly #pollRequest = Buffer.alloc(8);
  readonly #fd = openSync("/proc/self/mountinfo", "r");

  constructor() {
    this.#pollRequest.writeInt32LE(this.#fd, 0);
    this.#pollRequest.writeInt16LE(POLLPRI, 4);
  }

  /** Since the last call. */
  happened(): boolean {
    return poll("the mount table", this.#pollRequest, 1, 0) > 0;
  }

  close(): void {
    closeSync(this.#fd);
  }
}
