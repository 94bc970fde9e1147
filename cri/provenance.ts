/** Which sandboxes belong to a root directory, which may have had another name or place when they were made. */
import { existsSync, statSync } from "node:fs";
import { join } from "node:path";

interface Sandbox {
  id: string;
  uid: string;
  /** The root directory of the agent that made it, as that agent spelt it. */
  root: string;
  /** Whether anything in it may still run. */
  runs(): boolean;
}

function identityOf(directory: string): string | undefined {
  try {
    const { dev, ino } = statSync(directory, { bigint: true });
    return `${dev}:${ino}`;
  } catch {
    return undefined;
  }
}

export class Provenance {
  readonly #root: string;
  /** A sandbox that was taken on stays ours while its pod's directory is being removed. */
  readonly #inherited = new Set<string>();

  constructor(root: string) {
    this.#root = root;
  }

  isOurs(sandbox: Sandbox): boolean {
    if (sandbox.root === this.#root || this.#inherited.has(sandbox.id)) return true;
    if (!this.#inherits(sandbox)) return false;
    this.#inherited.add(sandbox.id);
    return true;
  }

  #inherits({ uid, root, runs }: Sandbox): boolean {
    const identity = identityOf(root);
    if (identity !== undefined && identity === identityOf(this.#root)) return true;
    if (!existsSync(join(this.#root, "pods", uid))) return false;
    // This root is the other one moved, or a copy of it. A pod that still runs on the original is not the copy's to stop.
    // One that has stopped must be taken on, since its sandbox holds the name that the next one would get.
    return !runs() || !existsSync(join(root, "pods", uid));
  }

  /** Where a container's termination message is today, given the path that the runtime was told. */
  messageFile(told: string): string {
    const underRoot = /\/pods\/[^/]+\/containers\/[^/]+\/[^/]+$/.exec(told)?.[0];
    return underRoot ? join(this.#root, underRoot) : told;
  }
}
