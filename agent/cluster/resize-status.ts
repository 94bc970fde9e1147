import type { Claim } from "../../plugins/objects.ts";
import { fullName } from "../../plugins/objects.ts";
import { bytesAsQuantity, units } from "../../plugins/quantity.ts";
import type { Tell } from "../pods/events.ts";
import { apiTime } from "../pods/status.ts";
import type { DesiredMount } from "../volumes/desired-state.ts";
import type { Attempt } from "../volumes/reconciler.ts";
import { type Api, unlessStatus } from "./api.ts";
import { claimSubject, podSubject, type Subject } from "./events.ts";
import { Job } from "./job.ts";
import { type ClusterObjects, objectPath } from "./objects.ts";
import { EXPAND_FAILED, kubeletCause } from "./volume-words.ts";

/** The answers that no retry will change. The resizer then lets the claim's owner ask for another size. */
const INFEASIBLE = ["INVALID_ARGUMENT", "OUT_OF_RANGE", "NOT_FOUND"];
/** After these the driver may still be at work. */
const UNFINISHED = ["CANCELLED", "DEADLINE_EXCEEDED", "UNAVAILABLE", "RESOURCE_EXHAUSTED", "ABORTED"];
const RESIZE_CONDITIONS = ["FileSystemResizePending", "Resizing", "ControllerResizeError", "NodeResizeError"];

type Failure = NonNullable<Attempt["failure"]>;

function grownStatus(claim: Claim, bytes: number): object {
  const had = (claim.status?.conditions ?? []).filter(({ type }) => RESIZE_CONDITIONS.includes(type));
  return {
    capacity: { storage: bytesAsQuantity(bytes) },
    allocatedResourceStatuses: { storage: null },
    conditions: had.length > 0 ? had.map(({ type }) => ({ type, $patch: "delete" })) : undefined,
  };
}

function failedStatus(claim: Claim, { status = "", message, since }: Failure): object {
  const stage = claim.status?.allocatedResourceStatuses?.storage;
  // The resizer is at work on another size, which makes this failure old news.
  if (stage?.startsWith("Controller")) return {};
  const error = {
    type: "NodeResizeError",
    status: "True",
    lastTransitionTime: apiTime(since),
    message: `failed to expand pvc with ${EXPAND_FAILED} ${kubeletCause(message)}`,
  };
  const conditions = UNFINISHED.includes(status) ? undefined : [error];
  if (INFEASIBLE.includes(status))
    return { allocatedResourceStatuses: { storage: "NodeResizeInfeasible" }, conditions };
  // A resizer that sets no such status would never clear it.
  return { allocatedResourceStatuses: stage ? { storage: "NodeResizeInProgress" } : undefined, conditions };
}

export interface ResizeParts {
  api: Api;
  objects: ClusterObjects;
  node: string;
  eventsOf(subject: Subject): Tell;
}

/** Writes on a claim how its growth on the node went. Of several outcomes that wait for the server, the last counts. */
export class ResizeStatuses {
  readonly #parts: ResizeParts;
  readonly #unsent = new Map<string, { job: Job; wanted: DesiredMount; failure?: Failure }>();

  constructor(parts: ResizeParts) {
    this.#parts = parts;
  }

  report(wanted: DesiredMount, failure: Failure | undefined): void {
    if (!wanted.claim) return;
    const key = fullName(wanted.claim);
    const job =
      this.#unsent.get(key)?.job ??
      new Job(this.#parts.api, `reporting the size of claim ${key}`, async () => {
        const outcome = this.#unsent.get(key);
        if (outcome) await this.#send(outcome.wanted, outcome.failure);
        if (this.#unsent.get(key) === outcome) this.#unsent.delete(key);
      });
    this.#unsent.set(key, { job, wanted, failure });
    job.ask();
  }

  async #send({ claim: known, growth, pod, name }: DesiredMount, failure: Failure | undefined): Promise<void> {
    const { api, objects, node, eventsOf } = this.#parts;
    if (!known || !growth) return;
    const path = objectPath("PersistentVolumeClaim", known.metadata);
    // Claims are only polled. Meanwhile the resizer or another node may have written, which must not be undone.
    const claim = await api.get<Claim>(path).catch(unlessStatus(404));
    if (!claim || claim.metadata.uid !== known.metadata.uid) return;
    if (units(claim.status?.capacity?.storage ?? "0") < growth.to) {
      const status = failure ? failedStatus(claim, failure) : grownStatus(claim, growth.to);
      const metadata = { resourceVersion: claim.metadata.resourceVersion };
      await api.patch(`${path}/status`, { metadata, status }, "strategic-merge").catch(unlessStatus(404));
    }
    if (failure) return;
    objects.refresh({ kind: "PersistentVolumeClaim", ...claim.metadata });
    const message = `MountVolume.NodeExpandVolume succeeded for volume "${name}" ${node}`;
    for (const subject of [podSubject(pod), claimSubject(claim)])
      eventsOf(subject)("Normal", "FileSystemResizeSuccessful", message);
  }
}
