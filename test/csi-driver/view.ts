// The files and mounts that the test driver's node service sees.
import { existsSync, readFileSync, realpathSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { must } from "./calls.ts";

/** All of a node. `pid` is a process in its mount namespace, if that is not this one. */
export class NodeView {
  constructor(pid) {
    this.pid = pid;
  }

  /** Where this process finds what the driver calls `path`. */
  reach(path) {
    return this.pid ? join(`/proc/${this.pid}/root`, path) : path;
  }

  /** Whether a directory that the agent should have made is missing. */
  lacks(path) {
    return !this.isMounted(path) && !existsSync(this.reach(path));
  }

  isMounted(path) {
    // The mount table has no symlinks in it. The mount itself is not entered: it may be dead.
    const resolves = !this.pid && existsSync(dirname(path));
    const at = resolves ? join(realpathSync(dirname(path)), basename(path)) : path;
    return readFileSync(`/proc/${this.pid ?? "self"}/mountinfo`, "utf8").includes(` ${at} `);
  }

  run(...command) {
    const entering = this.pid ? ["nsenter", `--target=${this.pid}`, "--mount"] : [];
    return must(...entering, ...command);
  }

  mount(...args) {
    return this.run("mount", ...args);
  }

  async unmount(path) {
    if (this.isMounted(path)) await this.run("umount", "--no-canonicalize", path);
  }
}

/** What a container sees: its image, and its pod's hostPaths. `pid` is its process. */
export class PodView extends NodeView {
  /** A real driver cannot tell a path that it does not see from one that is missing. It makes it, in its own container. */
  lacks() {
    return false;
  }

  /** The image's `mount` cannot make a read-only bind in one step, so the node's is pointed at the container's namespace. */
  mount(...args) {
    return must("mount", `--namespace=${this.pid}`, "--no-canonicalize", "--no-mtab", ...args);
  }

  async unmount(path) {
    if (this.isMounted(path)) await this.run("umount", path);
  }
}
