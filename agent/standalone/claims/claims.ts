/** How often a claim's data is looked for while a person has to settle where it is. */

import { pause } from "../../../lib/async/clock.ts";
import { stopper } from "../../../lib/async/signals.ts";
import { type Claim, fullName, type Kind, type ObjectOfKind } from "../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../lib/problem.ts";
import type { PlannedOperation } from "../../plan/operation.ts";
import type { LiveObjects, ObjectRef } from "../../sources/objects.ts";
import type { StoreChange } from "../../sources/store.ts";
import { Binder } from "./binding/binder.ts";
import { ClaimObjects } from "./objects.ts";
import { followPolicy } from "./reclaiming/policy.ts";
import { planPrune, prune } from "./reclaiming/prune.ts";
import { Reclaimer } from "./reclaiming/reclaimer.ts";
import { deleteTrialVolumes } from "./reclaiming/trial.ts";
import type { Reclaim } from "./reclaiming/verdict.ts";
import { claimKey, nameInKey } from "./records.ts";
import type { ClaimReport } from "./reporting/claim-report.ts";
import { findingsIn } from "./reporting/findings.ts";
import { claimReports } from "./reporting/reports.ts";
import { Tasks } from "./tasks.ts";
import { type ClaimsParts, type ClaimsWorld, worldOf } from "./world.ts";

const RECONSIDER_MS = 1000;

/**
 * What a control plane does for claims, on one node. This class only says when each job has its turn. To the rest of
 * the agent it is the objects of the manifests, with claims and volumes as a cluster would show them.
 */
export class Claims implements LiveObjects {
  readonly #world: ClaimsWorld;
  readonly #tasks: Tasks;
  readonly #binder: Binder;
  readonly #reclaimer: Reclaimer;
  readonly #objects: ClaimObjects;
  readonly #rehearsed: PlannedOperation[] = [];
  readonly #stop = stopper();

  constructor(parts: ClaimsParts) {
    this.#world = worldOf(parts);
    this.#tasks = new Tasks(parts.deadlineMs, this.#stop.signal, {
      onSuccess: () => this.#wakeClones(),
      onEnd: (claim) => {
        followPolicy(claimKey(claim), this.#world);
        if (!this.#stop.signal.aborted) this.#lookAgain(claim);
      },
      onRetry: (claim) => this.#lookAgain(claim),
    });
    this.#binder = new Binder(this.#world, this.#tasks, {
      turnOf: (className) => this.#reclaimer.deletionsIn(className),
      onOperation: parts.rehearsal ? (operation) => this.#rehearsed.push(operation) : parts.onOperation,
      onLook: (name) => this.#announce(name),
    });
    this.#reclaimer = new Reclaimer(this.#world, this.#tasks, this.#binder);
    this.#objects = new ClaimObjects(this.#world, this.#binder);
    parts.store.onChange((change) => this.#follow(change));
  }

  /** Until this is called nothing is bound or provisioned, but for claims that name their volume. */
  start(isPodGone: (uid: string) => boolean): void {
    this.#binder.start();
    if (!this.#world.rehearsal) this.#reclaimer.startSweeping(isPodGone);
    this.retryNow();
    if (!this.#world.rehearsal) void this.#followDoubts();
  }

  async stop(): Promise<void> {
    this.#stop.abort(new Error("the agent is stopping"));
    this.#tasks.clearAllBackoffs();
    await this.#tasks.ended();
    await this.#world.records.flushed();
  }

  /** A driver has come, or the node has changed. */
  retryNow(): void {
    this.#tasks.clearAllBackoffs();
    this.#binder.reconcile(this.#world.demand.names());
    this.sweep();
  }

  /** Reclaims the ephemeral volumes whose pod has gone. */
  sweep(): void {
    this.#reclaimer.sweep();
  }

  /** The node has grown the filesystem. */
  noteExpanded(volumeName: string, bytes: number): void {
    const record = this.#world.records.holderOf(volumeName);
    if (!record) return;
    // If this is not stored, the next start grows it again, which changes nothing.
    this.#world.records.amend({ ...record, capacity: bytes });
    this.#announce(fullName(record.claim));
  }

  /** Whether nothing is under way, and nothing that failed fewer than `attempts` times is yet to be tried again. */
  isSettled(attempts: number): boolean {
    return this.#tasks.isIdle && [...this.#tasks.failures.values()].every(({ count }) => count >= attempts);
  }

  reports(): ClaimReport[] {
    return claimReports(this.#world, this.#binder);
  }

  /** For a dry run: takes every step with assumed success. */
  async rehearse(): Promise<{ operations: PlannedOperation[]; problems: Problem[]; notes: Problem[] }> {
    this.start(() => false);
    await this.#tasks.idle();
    return { operations: this.#rehearsed, ...findingsIn(this.reports(), this.#world) };
  }

  /** What `prune` would do. */
  released(): Reclaim[] {
    return planPrune(this.#world);
  }

  /** Reclaims those of the released claims that the user has agreed to. */
  prune(uids: string[]): Promise<Reclaim[]> {
    return prune(uids, this.#world, this.#tasks, this.#reclaimer);
  }

  /** From now on only `deleteProvisioned` deletes. */
  endTrial(): void {
    this.#reclaimer.stopSweeping();
  }

  /** For the end of a trial. Returns a line for each volume that is spared. */
  async deleteProvisioned(): Promise<string[]> {
    await this.#tasks.idle();
    return deleteTrialVolumes(this.#world, this.#reclaimer);
  }

  get<K extends Kind>(kind: K, name: string, namespace?: string): ObjectOfKind[K] | undefined {
    return this.#objects.get(kind, name, namespace);
  }

  names(kind: Kind, namespace?: string): string[] {
    return this.#objects.names(kind, namespace);
  }

  watch(ref: ObjectRef, listener: () => void): () => void {
    return this.#objects.watch(ref, listener);
  }

  #follow({ entries }: StoreChange): void {
    const { demand, records } = this.#world;
    const touched = demand.follow(entries);
    const storageChanged = entries.some(({ kind }) => kind === "PersistentVolume" || kind === "StorageClass");
    if (storageChanged || entries.some(({ kind }) => kind === "Secret")) this.#tasks.clearAllBackoffs();
    for (const name of touched) this.#clearBackoff(name);
    if (storageChanged) {
      const keys = records.all().map(({ claim }) => claimKey(claim));
      for (const key of keys) if (!this.#tasks.isBusy(key)) followPolicy(key, this.#world);
    }
    this.#binder.reconcile(storageChanged ? demand.names() : [...touched, ...this.#binder.unsettled()]);
    // A backoff that was just cleared may have been that of a deletion.
    if (this.#tasks.failures.size > 0) this.sweep();
  }

  async #followDoubts(): Promise<void> {
    const { records } = this.#world;
    while (records.hasDoubts && !this.#stop.signal.aborted) {
      await pause(RECONSIDER_MS, this.#stop.signal);
      const changed = this.#stop.signal.aborted ? [] : records.reconsider();
      if (changed.length === 0) continue;
      this.#binder.reconcile(changed.map(fullName));
      this.sweep();
    }
  }

  #lookAgain(claim: Claim): void {
    this.#binder.reconcile([fullName(claim), ...this.#binder.unsettled()]);
    this.sweep();
  }

  /** A clone may have been waiting for the very claim whose step has succeeded. */
  #wakeClones(): void {
    for (const [key, { reason }] of this.#tasks.failures)
      if (reason === "DataSourceNotBound") this.#clearBackoff(nameInKey(key));
  }

  #clearBackoff(name: string): void {
    const claim = this.#world.demand.claim(name);
    if (claim) this.#tasks.clearBackoff(claimKey(claim));
  }

  #announce(name: string): void {
    const { demand, recordOf, onProblems } = this.#world;
    const claim = demand.claim(name);
    // A pod says for itself why it does not get its claim.
    const isToldByPod = demand.hasConsumer(name) && recordOf(name)?.state !== "bound";
    const problem = claim && !isToldByPod ? this.#binder.problemOf(claim) : undefined;
    onProblems(name, problem ? [problem] : []);
    this.#objects.publish(name);
  }
}
