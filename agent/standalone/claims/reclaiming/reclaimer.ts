/** Carries out verdicts on released claims. Only ephemeral volumes are reclaimed unasked. */

import type { Binder } from "../binding/binder.ts";
import { type ClaimRecord, claimKey, ownerOf } from "../records.ts";
import { mayPredateClaim } from "../sharing.ts";
import type { Tasks } from "../tasks.ts";
import type { ClaimsWorld } from "../world.ts";
import { deleteProvisionedVolume } from "./delete.ts";
import { planReclaim, type Reclaim } from "./verdict.ts";

export class Reclaimer {
  readonly #world: ClaimsWorld;
  readonly #tasks: Tasks;
  readonly #binder: Binder;
  /** Deletions under way, with the name of the class. */
  readonly #deletions = new Map<Promise<unknown>, string>();
  /** Set for as long as `sweep` may delete. */
  #isPodGone: ((uid: string) => boolean) | undefined;

  constructor(world: ClaimsWorld, tasks: Tasks, binder: Binder) {
    this.#world = world;
    this.#tasks = tasks;
    this.#binder = binder;
  }

  startSweeping(isPodGone: (uid: string) => boolean): void {
    this.#isPodGone = isPodGone;
  }

  stopSweeping(): void {
    this.#isPodGone = undefined;
  }

  /** Reclaims the ephemeral volumes whose pod has gone. */
  sweep(): void {
    const { store, records, isReleased } = this.#world;
    const isPodGone = this.#isPodGone;
    if (!isPodGone || store.coverage !== "complete") return;
    for (const record of records.ephemeral()) {
      const isOrphan = isReleased(record) && isPodGone(ownerOf(record.claim) ?? "");
      // A pod that comes back has the same UID, and gets a new volume once the old one has gone.
      const isHalfDeleted = record.state === "deleting";
      if (!(isOrphan || isHalfDeleted) || this.#mustWait(record)) continue;
      const plan = planReclaim(record, this.#world);
      if (plan.action !== "keep") void this.reclaim(record, plan, { entirely: false });
    }
  }

  #mustWait({ claim, volume, storageClass }: ClaimRecord): boolean {
    if (this.#tasks.isBusy(claimKey(claim)) || this.#tasks.isBackingOff(claimKey(claim))) return true;
    return !!volume?.spec.csi && this.#binder.isProvisioningIn(storageClass?.metadata.name);
  }

  /** A class may give a new claim the very directory that is being deleted, so the two never overlap. */
  deletionsIn(className: string): Promise<unknown> {
    return Promise.all([...this.#deletions].flatMap(([done, name]) => (name === className ? done : [])));
  }

  /** Carries out a plan to delete or forget, and tells how it went. */
  async reclaim(record: ClaimRecord, plan: Reclaim, options: { entirely: boolean }): Promise<Reclaim> {
    const outcome = [plan.outcome];
    const done = this.#tasks.run(record.claim, "DeletionFailed", async (signal) => {
      if (plan.action === "forget") await this.#world.records.remove(claimKey(record.claim));
      else outcome.push(...(await deleteProvisionedVolume(record, this.#world, options, signal)));
      this.#world.host.log.info({ claim: plan.claim, volume: plan.volume, data: outcome.join("; ") }, "reclaimed");
    });
    if (record.storageClass && mayPredateClaim(record.storageClass))
      this.#deletions.set(done, record.storageClass.metadata.name);
    const error = await done;
    this.#deletions.delete(done);
    return { ...plan, outcome: outcome.join("; "), done: !error, error };
  }
}
