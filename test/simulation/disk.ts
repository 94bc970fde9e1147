// The files and mounts of the simulated node, and which of them a driver made.
import { isWithin } from "../../plugins/host/layout.ts";

export class Disk {
  /** The agent's own files and directories. */
  own = new Set();
  /** A driver's files and directories. It wants them until it has removed them itself. */
  files = new Set();
  /** Only drivers mount. */
  mounts = new Set();

  /** `onTaking` is called when the agent removes something of a driver's. */
  constructor(onTaking) {
    this.onTaking = onTaking;
  }

  #within = (paths, top) => [...paths].filter((path) => isWithin(path, top));

  #take(paths, top) {
    for (const path of this.#within(paths, top)) {
      this.onTaking();
      paths.delete(path);
    }
  }

  #remove = (top) => {
    this.#take(this.mounts, top);
    this.#take(this.files, top);
    for (const path of this.#within(this.own, top)) this.own.delete(path);
  };

  #entries = (top) => [this.own, this.files, this.mounts].flatMap((paths) => this.#within(paths, top));

  /** The methods of a `Host` that the CSI plugin uses. */
  host = {
    kindOf: (path) => {
      if (this.mounts.has(path)) return "mount";
      return this.#entries(path).length > 0 ? "directory" : "none";
    },
    isMountPoint: (path) => this.mounts.has(path),
    conditionOf: (path) => (this.mounts.has(path) ? "sound" : "gone"),
    mountsWithin: (path) => this.#within(this.mounts, path).map((at) => ({ at })),
    makeDirectory: (path) => void this.own.add(path),
    writeFile: ({ path }) => void this.own.add(path),
    removeIfEmpty: (path) => {
      if (this.#entries(path).some((entry) => entry !== path)) return false;
      this.#remove(path);
      return true;
    },
    unmountAll: (path) => this.#take(this.mounts, path),
    removeMountPoint: this.#remove,
    removeTree: this.#remove,
    discard: this.#remove,
  };
}
