/** When a refusal may be given. In a cluster it is for good, so it must not rest on a fact that is yet to come in. */

import type { Machine } from "../../../lib/kubernetes/machine.ts";
import { isExtended } from "../../../lib/kubernetes/resources.ts";
import type { Refusal } from "./needs.ts";

export type Verdict = { is: "admitted" } | { is: "refused"; refusal: Refusal } | { is: "undecided"; waitsFor: string };

export const ADMITTED: Verdict = { is: "admitted" };

/** The resource that a refused pod lacks, if that is why it was refused. */
const lackedBy = ({ reason }: Refusal): string | undefined => /^OutOf(.+)/.exec(reason)?.[1];

/** Other pods have what it needs. */
export const isForRoom = (refusal: Refusal): boolean => refusal.reason === "NodePorts" || !!lackedBy(refusal);

/** Others may put labels and extended resources on the Node. */
export const restsOnNode = (refusal: Refusal): boolean =>
  refusal.reason === "NodeAffinity" || isExtended(lackedBy(refusal) ?? "");

/** Has the Node read once for each pod that it would refuse: the watch of the Node may lag behind that of the pods. */
export class NodeReadings {
  readonly #machine: Machine;
  readonly #onRead: () => void;
  readonly #readings = new WeakMap<object, "asked" | "done">();

  constructor(machine: Machine, onRead: () => void) {
    this.#machine = machine;
    this.#onRead = onRead;
  }

  /** Whether the Node has been read since this was first asked for `asker`. If not, `onRead` is called when it has. */
  isFreshFor(asker: object): boolean {
    const { nodeRead, rereadNode } = this.#machine;
    if (!nodeRead || !rereadNode) return nodeRead;
    if (!this.#readings.has(asker)) {
      this.#readings.set(asker, "asked");
      const done = (): void => {
        this.#readings.set(asker, "done");
        this.#onRead();
      };
      // It fails only when the agent stops.
      rereadNode().then(done, () => {});
    }
    return this.#readings.get(asker) === "done";
  }
}
