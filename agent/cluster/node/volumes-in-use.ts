import { unlessStatus } from "../api/api.ts";
import { type KeeperParts, type KnownNode, type Node, nodePath } from "./node.ts";

export class VolumesInUse {
  readonly #parts: KeeperParts;
  readonly #known: KnownNode;
  /** A report whose answer never came may have been stored. */
  #unsure = false;

  constructor(parts: KeeperParts, known: KnownNode) {
    this.#parts = parts;
    this.#known = known;
  }

  async report(): Promise<void> {
    const { api, machine, handshake } = this.#parts;
    if (!this.#known.node) return;
    const stored = this.#known.node.status?.volumesInUse ?? [];
    // While the node does not know all that it has, whatever was in use may still be staged.
    const inUse = [...new Set([...handshake.volumesInUse(), ...(handshake.knowsAllVolumes ? [] : stored)])].sort();
    if (this.#unsure || inUse.join() !== stored.toSorted().join()) {
      this.#unsure = true;
      const node = await api
        .patch<Node>(`${nodePath(machine)}/status`, { status: { volumesInUse: inUse.length > 0 ? inUse : null } })
        .catch(unlessStatus(404));
      this.#unsure = false;
      if (!node) return;
      // The answer shows `volumesAttached` as it was when the report was stored, which is what the handshake needs.
      this.#known.see(node);
    }
    handshake.markVolumesAsReportedInUse(inUse);
  }
}
