/** When the node's status is sent, and as what patch. */
import { isDeepStrictEqual } from "node:util";
import type { V1NodeCondition } from "@kubernetes/client-node";
import type { Machine } from "../../../lib/kubernetes/machine.ts";
import { apiTime } from "../../pods/status/status.ts";
import { unlessStatus } from "../api/api.ts";
import { addressesToReport } from "./cloud-provider.ts";
import { type KeeperParts, type KnownNode, type Node, nodePath } from "./node.ts";
import { Readiness } from "./readiness.ts";
import { describeImages, describeNode } from "./status.ts";

/** A node that is not ready looks again this soon. */
const UNREADY_MS = 500;

function withTimes(conditions: V1NodeCondition[] | undefined, stored: Node | undefined): V1NodeCondition[] | undefined {
  const now = apiTime(Date.now());
  return conditions?.map((condition) => {
    const old = stored?.status?.conditions?.find(({ type }) => type === condition.type);
    return {
      ...condition,
      lastHeartbeatTime: now,
      lastTransitionTime: old?.status === condition.status ? old.lastTransitionTime : now,
    };
  });
}

/** A patch takes a resource off the Node only with a null. */
function withdrawnResources(stored: Node, machine: Machine): Record<string, null> {
  const withdrawn = Object.keys(stored.status?.allocatable ?? {}).filter(
    (resource) => resource.includes("/") && !(resource in machine.allocatable),
  );
  return Object.fromEntries(withdrawn.map((resource) => [resource, null]));
}

export class StatusReports {
  readonly #parts: KeeperParts;
  readonly #known: KnownNode;
  readonly #readiness: Readiness;
  /** The last report, while it stands. */
  #told: { picture: string; at: number; conditions?: V1NodeCondition[] } | undefined;

  constructor(parts: KeeperParts, known: KnownNode) {
    this.#parts = parts;
    this.#known = known;
    this.#readiness = new Readiness(parts.runtime);
  }

  /** How long until the next look. */
  get paceMs(): number {
    return this.#readiness.isSettled ? this.#parts.config.statusUpdateMs : UNREADY_MS;
  }

  get isOwed(): boolean {
    return !this.#told;
  }

  forget(): void {
    this.#told = undefined;
  }

  /** The node controller overwrites the conditions of a node that it has not heard from. */
  forgetIfOverwritten(node: Node): void {
    const stands = ({ type, status }: V1NodeCondition): boolean =>
      !!node.status?.conditions?.some((it) => it.type === type && it.status === status);
    if (this.#told?.conditions?.every(stands) === false) this.forget();
  }

  #isFresh(picture: string): boolean {
    return this.#told?.picture === picture && Date.now() - this.#told.at < this.#parts.config.statusReportMs;
  }

  async report(): Promise<void> {
    const { api, config, machine, runtime } = this.#parts;
    if (!this.#known.node) return;
    const verdict = await this.#readiness.look();
    const stored: Node | undefined = this.#known.node;
    if (!stored) return;
    const status = describeNode(config, machine, runtime, verdict);
    const picture = JSON.stringify(status);
    const own = addressesToReport(config, machine, stored);
    const addressed = !own || isDeepStrictEqual(own, stored.status?.addresses);
    if (addressed && this.#isFresh(picture)) return;
    // A new image is not worth a report of its own.
    const images = await describeImages(runtime);
    const conditions = withTimes(status.conditions, this.#known.node);
    const allocatable = { ...withdrawnResources(stored, machine), ...status.allocatable };
    const addresses = addressed ? undefined : [...own, { $patch: "replace" }];
    // A cloud controller may have set its addresses this very moment.
    const metadata = {
      resourceVersion: addresses && config.cloudProvider ? stored.metadata.resourceVersion : undefined,
    };
    const patch = { metadata, status: { ...status, allocatable, conditions, addresses, images } };
    const node = await api
      .patch<Node>(`${nodePath(machine)}/status`, patch, "strategic-merge")
      .catch(unlessStatus(404));
    if (!node) return;
    this.#told = { picture, at: Date.now(), conditions };
    this.#known.see(node);
  }
}
