import { messageOf, refusal } from "../../../lib/errors.ts";
import type { Claim } from "../../../lib/kubernetes/objects.ts";
import { fullName } from "../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity, units } from "../../../lib/kubernetes/quantity.ts";
import type { Tell } from "../../pods/events.ts";
import { apiTime } from "../../pods/status/status.ts";
import type { DesiredMount } from "../../volumes/desired-state.ts";
import type { Attempt } from "../../volumes/reconciler.ts";
import { type Api, unlessStatus } from "../api/api.ts";
import { Job } from "../api/job.ts";
import { claimSubject, podSubject, type Subject } from "../events.ts";
import { type ClusterObjects, objectPath } from "../objects.ts";
import { EXPAND_FAILED, kubeletCause, RESIZE_HELD } from "./words.ts";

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

function failedStatus(claim: Claim, bytes: number, { status = "", message, since, count }: Failure): object {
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
  // The owner has given up on a size that keeps failing. The resizer takes up the new one only after this verdict.
  const givenUp = !!stage && !!conditions && count > 1 && units(claim.spec.resources?.requests?.storage ?? "0") < bytes;
  if (INFEASIBLE.includes(status) || givenUp)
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

  /** For before the driver is asked. It throws if the driver is not to be asked now. */
  async begin({ claim: known }: DesiredMount, signal: AbortSignal): Promise<void> {
    if (!known) return;
    const { api } = this.#parts;
    const path = objectPath("PersistentVolumeClaim", known.metadata);
    try {
      const { metadata, status } = await api.get<Claim>(path, signal);
      const stage = status?.allocatedResourceStatuses?.storage;
      // Only a resizer that writes `allocatedResources` knows this status, and will ask for another try.
      if (stage === "NodeResizeInfeasible" && status?.allocatedResources) {
        const cause = status.conditions?.find(({ type }) => type === "NodeResizeError")?.message ?? stage;
        throw new Error(`it waits for the resizer to ask again, or for the claim to ask for less, after: ${cause}`);
      }
      if (stage !== "NodeResizePending") return;
      const patch = {
        metadata: { resourceVersion: metadata.resourceVersion },
        status: { allocatedResourceStatuses: { storage: "NodeResizeInProgress" } },
      };
      await api.patch(`${path}/status`, patch);
    } catch (error) {
      throw refusal(RESIZE_HELD, `the volume is not grown yet: ${messageOf(error)}`);
    }
  }

  report(wanted: DesiredMount, failure: Failure | undefined): void {
    if (!wanted.claim || failure?.reason === RESIZE_HELD) return;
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
      const status = failure ? failedStatus(claim, growth.to, failure) : grownStatus(claim, growth.to);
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
