import { pause, pauseAfter, withDeadline } from "../../../lib/async/clock.ts";
import { stopper, Topics } from "../../../lib/async/signals.ts";
import { messageOf, reasonOf, VolumeError } from "../../../lib/errors.ts";
import {
  type Claim,
  fullName,
  type Kind,
  type ObjectOfKind,
  type PersistentVolume,
} from "../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../../lib/kubernetes/quantity.ts";
import type { Problem } from "../../../lib/problem.ts";
import type { PlannedOperation } from "../../plan/operation.ts";
import { keyOf, type LiveObjects, type ObjectRef, pending } from "../../sources/objects.ts";
import type { ObjectStore } from "../../sources/store.ts";
import { BACKOFF } from "../../volumes/reconciler.ts";
import type { StorageParts } from "../provisioners/storage.ts";
import { type BinderWorld, type ClaimStep, capacityOf, classNameOf, planClaim } from "./binder.ts";
import { Demand } from "./demand.ts";
import { mayPredateClaim } from "./holders.ts";
import { notesOn } from "./notes.ts";
import { planReclaim, type Reclaim, type ReclaimWorld, reclaim, whyNotOurs } from "./reclaim.ts";
import { type ClaimRecord, type ClaimRecords, claimKey, ownerOf } from "./records.ts";
import type { ClaimReport } from "./report.ts";
import { type Action, carryOut } from "./steps.ts";

export interface ClaimsParts extends Omit<StorageParts, "objects"> {
  store: ObjectStore;
  records: ClaimRecords;
  rehearsal: boolean;
  deadlineMs: number;
  isInUse(volume: PersistentVolume): boolean;
  onOperation(operation: PlannedOperation): void;
  /** The problems of one claim, whenever they may have changed. */
  onProblems(claim: string, problems: Problem[]): void;
}

interface Failure {
  reason: string;
  message: string;
  count: number;
  timer?: NodeJS.Timeout;
}

/** How often a claim's data is looked for while a person has to settle where it is. */
const RECONSIDER_MS = 1000;

const isAction = (step: ClaimStep): step is Action =>
  step.op === "bind" || step.op === "provision" || step.op === "expand";

/**
 * What a control plane does for claims, on one node: binding, provisioning, growing and reclaiming. To the rest of
 * the agent it is the objects of the manifests, with claims and volumes as a cluster would show them.
 */
export class Claims implements LiveObjects {
  readonly #parts: ClaimsParts;
  readonly #demand: Demand;
  readonly #world: ReclaimWorld;
  readonly #topics = new Topics();
  /** The next three are by claim key. */
  readonly #busy = new Map<string, Promise<unknown>>();
  readonly #failures = new Map<string, Failure>();
  readonly #steps = new Map<string, ClaimStep>();
  /** Volumes whose binding is being written, with the claim. */
  readonly #reserved = new Map<string, string>();
  /** Deletions under way, with the name of the class. */
  readonly #deletions = new Map<Promise<unknown>, string>();
  readonly #rehearsed: PlannedOperation[] = [];
  readonly #stop = stopper();
  #isTrialEnding = false;
  #isPodGone: ((uid: string) => boolean) | undefined;

  constructor(parts: ClaimsParts) {
    const { store } = parts;
    this.#parts = parts;
    this.#demand = new Demand(store, parts.records);
    this.#world = {
      ...parts,
      objects: store,
      volumeOf: (name) => this.#volumeOf(this.#recordOf(name)),
      classes: () => store.list("StorageClass"),
      isReleased: (record) => this.#isReleased(record),
    };
    store.onChange(({ entries }) => {
      const touched = this.#demand.follow(entries);
      const storageChanged = entries.some(({ kind }) => kind === "PersistentVolume" || kind === "StorageClass");
      if (storageChanged || entries.some(({ kind }) => kind === "Secret")) this.#clearBackoff();
      for (const name of touched) this.#clearBackoff(name);
      if (storageChanged) for (const record of parts.records.all()) this.#followPolicy(claimKey(record.claim));
      this.#reconcile(storageChanged ? this.#demand.names() : [...touched, ...this.#unsettled()]);
      // A backoff that was just cleared may have been that of a deletion.
      if (this.#failures.size > 0) this.sweep();
    });
  }

  /** Until this is called nothing is bound or provisioned, but for claims that name their volume. */
  start(isPodGone: (uid: string) => boolean): void {
    this.#isPodGone = isPodGone;
    this.retryNow();
    if (!this.#parts.rehearsal) void this.#followDoubts();
  }

  async #followDoubts(): Promise<void> {
    const { records } = this.#parts;
    while (records.hasDoubts && !this.#stop.signal.aborted) {
      await pause(RECONSIDER_MS, this.#stop.signal);
      const changed = this.#stop.signal.aborted ? [] : records.reconsider();
      if (changed.length === 0) continue;
      this.#reconcile(changed.map(fullName));
      this.sweep();
    }
  }

  async stop(): Promise<void> {
    this.#stop.abort(new Error("the agent is stopping"));
    this.#clearBackoff();
    await Promise.all(this.#busy.values());
    await this.#parts.records.flushed();
  }

  /** A driver has come, or the node has changed. */
  retryNow(): void {
    this.#clearBackoff();
    this.#reconcile(this.#demand.names());
    this.sweep();
  }

  /** Whether nothing is under way, and nothing that failed fewer than `attempts` times is yet to be tried again. */
  isSettled(attempts: number): boolean {
    return this.#busy.size === 0 && [...this.#failures.values()].every(({ count }) => count >= attempts);
  }

  /** Resolves when nothing is under way. */
  async idle(): Promise<void> {
    while (this.#busy.size > 0) await Promise.all(this.#busy.values());
  }

  /** For a dry run: takes every step with assumed success. */
  async rehearse(): Promise<{ operations: PlannedOperation[]; problems: Problem[]; notes: Problem[] }> {
    this.start(() => false);
    await this.idle();
    const reports = this.reports();
    const told = ({ claim, state }: ClaimReport): boolean => state !== "Bound" && this.#demand.hasConsumer(claim);
    const note = ({ claim, state, waitingFor, provisioned, notes = [] }: ClaimReport): Problem[] => {
      if (waitingFor) return [{ reason: "WaitForFirstConsumer", message: `claim ${claim} waits for ${waitingFor}` }];
      return state === "Released" && provisioned
        ? [{ reason: "Released", message: `claim ${claim} is released; only "volumelet prune" deletes its data` }]
        : notes;
    };
    const ephemeral = new Set(this.#parts.records.ephemeral().map(({ claim }) => fullName(claim)));
    return {
      operations: this.#rehearsed,
      problems: reports.flatMap((report) => (report.problem && !told(report) ? report.problem : [])),
      notes: reports.filter(({ claim }) => !ephemeral.has(claim)).flatMap(note),
    };
  }

  // The objects

  watch(ref: ObjectRef, listener: () => void): () => void {
    const subscriptions = [this.#parts.store.watch(ref, listener), this.#topics.subscribe(keyOf(ref), listener)];
    return () => {
      for (const unsubscribe of subscriptions) unsubscribe();
    };
  }

  names(kind: Kind, namespace?: string): string[] {
    return this.#parts.store.names(kind, namespace);
  }

  get<K extends Kind>(kind: K, name: string, namespace?: string): ObjectOfKind[K] | undefined {
    const { store, records } = this.#parts;
    if (kind === "PersistentVolume")
      return (this.#volumeOf(records.holderOf(name)) ?? store.get(kind, name)) as ObjectOfKind[K] | undefined;
    if (kind !== "PersistentVolumeClaim") return store.get(kind, name, namespace);
    const claim = this.#demand.claim(`${namespace}/${name}`);
    return claim && (this.#bound(claim) as ObjectOfKind[K]);
  }

  #bound(claim: Claim): Claim {
    const record = this.#parts.records.get(claimKey(claim));
    if (
      record?.state === "bound" &&
      !this.#parts.records.doubtOf(claimKey(claim)) &&
      (record.volume || (claim.spec.volumeName ?? record.volumeName) === record.volumeName)
    ) {
      const status = { phase: "Bound", capacity: { storage: bytesAsQuantity(record.capacity ?? 0) } };
      return {
        ...claim,
        metadata: { ...claim.metadata, uid: undefined },
        spec: { ...claim.spec, volumeName: record.volumeName },
        status,
      };
    }
    const problem = this.#problemOf(claimKey(claim), fullName(claim));
    throw problem
      ? new VolumeError(problem.reason, problem.message)
      : pending(`claim "${claim.metadata.name}" to be bound`);
  }

  #recordOf(name: string): ClaimRecord | undefined {
    const claim = this.#demand.claim(name);
    return claim && this.#parts.records.get(claimKey(claim));
  }

  #volumeOf(record: ClaimRecord | undefined): PersistentVolume | undefined {
    const volume =
      record?.state === "bound"
        ? (record.volume ?? this.#parts.store.get("PersistentVolume", record.volumeName))
        : undefined;
    if (!volume || (record?.size ?? 0) <= capacityOf(volume)) return volume;
    return { ...volume, spec: { ...volume.spec, capacity: { storage: bytesAsQuantity(record?.size ?? 0) } } };
  }

  // Binding

  #unsettled(): string[] {
    return [...this.#steps.keys(), ...this.#failures.keys()].map((key) => key.replace(/@.*/, ""));
  }

  #clearBackoff(name?: string): void {
    const claim = name === undefined ? undefined : this.#demand.claim(name);
    const failures = name === undefined ? [...this.#failures.values()] : [claim && this.#failures.get(claimKey(claim))];
    for (const failure of failures) {
      clearTimeout(failure?.timer);
      if (failure) failure.timer = undefined;
    }
  }

  #isReleased({ claim }: ClaimRecord): boolean {
    const current = this.#demand.claim(fullName(claim));
    return !current || claimKey(current) !== claimKey(claim);
  }

  #binderWorld(name: string): BinderWorld {
    const { store, records, node } = this.#parts;
    let named: Set<string | undefined> | undefined;
    return {
      node,
      volumes: () => store.list("PersistentVolume"),
      volume: (volume) => store.get("PersistentVolume", volume),
      classes: this.#world.classes,
      holderOf: (volume) => {
        const [reserver, record] = [this.#reserved.get(volume), records.holderOf(volume)];
        if (reserver) return { claim: reserver, released: false };
        return record && { claim: fullName(record.claim), released: this.#isReleased(record) };
      },
      isNamedByAClaim: (volume) => {
        named ??= new Set(store.list("PersistentVolumeClaim").map(({ spec }) => spec.volumeName));
        return named.has(volume);
      },
      hasConsumer: this.#demand.hasConsumer(name),
      // Any free-looking volume may be the one in a damaged record.
      unreadStorage:
        store.unreadStorage ?? (store.list("PersistentVolume").length > 0 ? [...records.damaged][0] : undefined),
    };
  }

  #reconcile(names: string[]): void {
    const { records } = this.#parts;
    for (const name of new Set(names)) {
      const claim = this.#demand.claim(name);
      for (const key of this.#steps.keys())
        if (key.replace(/@.*/, "") === name && !this.#busy.has(key)) this.#steps.delete(key);
      if (claim && !this.#busy.has(claimKey(claim))) {
        const key = claimKey(claim);
        const damage = records.damageOf(key);
        const message = `its record ${damage} is damaged. Restore that file, or remove it to bind the claim afresh. Then restart the agent`;
        const step: ClaimStep = damage
          ? { op: "problem", reason: "RecordDamaged", message }
          : planClaim(claim, records.get(key), this.#binderWorld(name));
        if (step.op !== "rest") this.#steps.set(key, step);
        if (!isAction(step) || records.doubtOf(key)) this.#forgetFailure(key);
        else if (!this.#failures.get(key)?.timer && (this.#isPodGone || (step.op === "bind" && claim.spec.volumeName)))
          this.#act(claim, step);
      } else if (!claim && !records.get(name)) this.#failures.delete(name);
      this.#announce(name);
    }
  }

  #forgetFailure(key: string): void {
    // A deletion that failed is still to be done, and keeps its backoff.
    if (this.#parts.records.get(key)?.state !== "deleting") this.#failures.delete(key);
  }

  #announce(name: string): void {
    const [namespace, own = ""] = name.split("/");
    const claim = this.#demand.claim(name);
    // A pod says for itself why it does not get its claim.
    const untold = !this.#demand.hasConsumer(name) || this.#recordOf(name)?.state === "bound";
    this.#parts.onProblems(name, [(claim && untold && this.#problemOf(claimKey(claim), name)) || []].flat());
    this.#topics.publish(keyOf({ kind: "PersistentVolumeClaim", name: own, namespace }));
  }

  #act(claim: Claim, step: Action): void {
    const reserved = step.op === "bind" ? step.volume.metadata.name : undefined;
    if (reserved) this.#reserved.set(reserved, fullName(claim));
    void this.#run(claim, `${step.op === "expand" ? "Expansion" : "Provisioning"}Failed`, async (signal) => {
      try {
        if (step.op === "provision") await this.#deletionsIn(step.storageClass.metadata.name);
        const operations = await carryOut(claim, step, this.#world, signal);
        if (this.#parts.rehearsal) this.#rehearsed.push(...operations);
        else operations.forEach(this.#parts.onOperation);
      } finally {
        if (reserved) this.#reserved.delete(reserved);
      }
    });
  }

  /** A class may give a new claim the very directory that is being deleted, so the two never overlap. */
  #deletionsIn(className: string): Promise<unknown> {
    return Promise.all([...this.#deletions].flatMap(([done, name]) => (name === className ? done : [])));
  }

  #isProvisioningIn(className: string | undefined): boolean {
    return [...this.#steps].some(
      ([key, step]) => step.op === "provision" && step.storageClass.metadata.name === className && this.#busy.has(key),
    );
  }

  /** Runs one step for a claim, and looks at it again afterwards. Resolves with what went wrong, if anything did. */
  #run(claim: Claim, otherwise: string, work: (signal: AbortSignal) => Promise<void>): Promise<string | undefined> {
    const [key, name] = [claimKey(claim), fullName(claim)];
    const again = (): void => {
      this.#reconcile([name, ...this.#unsettled()]);
      this.sweep();
    };
    const done = withDeadline(this.#parts.deadlineMs, this.#stop.signal, work)
      .then(() => {
        this.#failures.delete(key);
        // A clone may have been waiting for this very claim.
        for (const [other, { reason }] of this.#failures)
          if (reason === "DataSourceNotBound") this.#clearBackoff(other.replace(/@.*/, ""));
        return undefined;
      })
      .catch((error) => {
        const failure: Failure = {
          reason: reasonOf(error, otherwise),
          message: messageOf(error),
          count: (this.#failures.get(key)?.count ?? 0) + 1,
        };
        const retry = (): void => {
          failure.timer = undefined;
          again();
        };
        failure.timer = setTimeout(retry, pauseAfter(failure.count, BACKOFF)).unref();
        this.#failures.set(key, failure);
        return failure.message;
      })
      .finally(() => {
        this.#busy.delete(key);
        this.#followPolicy(key);
        if (!this.#stop.signal.aborted) again();
      });
    this.#busy.set(key, done);
    return done;
  }

  /** The node has grown the filesystem. */
  noteExpanded(volumeName: string, bytes: number): void {
    const record = this.#parts.records.holderOf(volumeName);
    if (!record) return;
    // If this is not stored, the next start grows it again, which changes nothing.
    this.#parts.records.amend({ ...record, capacity: bytes });
    this.#announce(fullName(record.claim));
  }

  // Reclaiming

  /** A class often leaves the manifests with its claims, and a change to Retain must outlast that. */
  #followPolicy(key: string): void {
    const { records, store } = this.#parts;
    const record = records.get(key);
    if (!record?.volume || !record.storageClass || this.#busy.has(key)) return;
    const current = store.get("StorageClass", record.storageClass.metadata.name);
    if (!current || record.storageClass.reclaimPolicy === "Retain") return;
    const retained = current.reclaimPolicy === "Retain" || undefined;
    if (retained !== record.retained) records.amend({ ...record, retained });
  }

  /** Reclaims the ephemeral volumes whose pod has gone. */
  sweep(): void {
    if (this.#parts.rehearsal || this.#isTrialEnding || this.#parts.store.coverage !== "complete") return;
    for (const record of this.#parts.records.ephemeral()) {
      const key = claimKey(record.claim);
      const isOrphan = this.#isReleased(record) && this.#isPodGone?.(ownerOf(record.claim) ?? "");
      // A pod that comes back has the same UID, and gets a new volume once the old one has gone.
      const isHalfDeleted = record.state === "deleting" && this.#isPodGone !== undefined;
      if (
        !(isOrphan || isHalfDeleted) ||
        this.#busy.has(key) ||
        this.#failures.get(key)?.timer ||
        (record.volume?.spec.csi && this.#isProvisioningIn(record.storageClass?.metadata.name))
      )
        continue;
      const plan = planReclaim(record, this.#world);
      if (plan.action !== "keep") void this.#reclaim(record, plan, { entirely: false });
    }
  }

  /** Carries out a plan to delete or forget, and tells how it went. */
  async #reclaim(record: ClaimRecord, plan: Reclaim, options: { entirely: boolean }): Promise<Reclaim> {
    const outcome = [plan.outcome];
    const done = this.#run(record.claim, "DeletionFailed", async (signal) => {
      if (plan.action === "forget") await this.#parts.records.remove(claimKey(record.claim));
      else outcome.push(...(await reclaim(record, this.#world, options, signal)));
      this.#parts.host.log.info({ claim: plan.claim, volume: plan.volume, data: outcome.join("; ") }, "reclaimed");
    });
    if (record.storageClass && mayPredateClaim(record.storageClass))
      this.#deletions.set(done, record.storageClass.metadata.name);
    const error = await done;
    this.#deletions.delete(done);
    return { ...plan, outcome: outcome.join("; "), done: !error, error };
  }

  /** Throws while a manifest is unread, since any claim may be in it. */
  #releasedRecords(): ClaimRecord[] {
    const { store, records } = this.#parts;
    if (store.coverage !== "complete" || store.problems().some(({ reason }) => reason !== "DuplicateObject")) {
      throw new Error(
        'nothing is pruned while a manifest cannot be read, since a claim may be in it. "volumelet status" names the file',
      );
    }
    return records.all().filter((record) => this.#isReleased(record));
  }

  /** What `prune` would do. */
  released(): Reclaim[] {
    for (const record of this.#releasedRecords()) this.#parts.records.dropIfGivenUp(record);
    return this.#releasedRecords().map((record) => planReclaim(record, this.#world));
  }

  /** Reclaims those of the released claims that the user has agreed to. Each is judged again when its turn comes. */
  async prune(uids: string[]): Promise<Reclaim[]> {
    const results: Reclaim[] = [];
    for (const uid of uids) {
      // Not `idle`: nothing may start between the last look and the verdict.
      while (this.#busy.size > 0) await Promise.all(this.#busy.values());
      const record = this.#releasedRecords().find((it) => it.uid === uid);
      if (!record) continue;
      const plan = planReclaim(record, this.#world);
      if (plan.action === "keep") results.push({ ...plan, done: false });
      else results.push(await this.#reclaim(record, plan, { entirely: false }));
      if (!ownerOf(record.claim)) this.#failures.delete(claimKey(record.claim));
    }
    return results;
  }

  /** From now on only `deleteProvisioned` deletes. */
  endTrial(): void {
    this.#isTrialEnding = true;
  }

  /**
   * For the end of a trial: deletes every volume that was provisioned and is not in use, whatever its policy, unless
   * its storage may be someone else's too. Returns a line for each that is spared.
   */
  async deleteProvisioned(): Promise<string[]> {
    await this.idle();
    const spared: string[] = [];
    for (const record of this.#parts.records.all().reverse()) {
      const { storageClass, volume } = record;
      if (!storageClass || (volume && this.#parts.isInUse(volume))) continue;
      // A trial cannot see the claims of this node's agent, or of other nodes.
      const why = mayPredateClaim(storageClass)
        ? `the class "${storageClass.metadata.name}" gives other claims the same directory`
        : whyNotOurs(record, [], this.#world);
      const plan = planReclaim(record, this.#world);
      if (why) spared.push(`The volume of claim ${plan.claim} is kept: ${why}.`);
      const verdict = why
        ? { action: "forget" as const, outcome: `kept: ${why}` }
        : { action: "delete" as const, outcome: "deleted" };
      await this.#reclaim(record, { ...plan, ...verdict }, { entirely: true });
    }
    return spared;
  }

  // Reporting

  #problemOf(key: string, name: string): Problem | undefined {
    const step = this.#steps.get(key);
    const found = this.#parts.records.doubtOf(key) ?? (step?.op === "problem" ? step : this.#failures.get(key));
    const [namespace, own = ""] = name.split("/");
    const { file, line } = this.#parts.store.originOf({ kind: "PersistentVolumeClaim", name: own, namespace }) ?? {};
    return found && { reason: found.reason, message: `claim "${own}": ${found.message}`, ...(file && { file, line }) };
  }

  reports(): ClaimReport[] {
    const { records, store } = this.#parts;
    const report = (claim: Claim, record: ClaimRecord | undefined, released: boolean): ClaimReport => {
      const [volume, step] = [this.#volumeOf(record), this.#steps.get(claimKey(claim))];
      const lost = record?.state === "bound" && !volume;
      const provisioned = record?.storageClass !== undefined;
      const notes = record && volume ? notesOn(claim, record, volume) : [];
      return {
        claim: fullName(claim),
        state: released ? "Released" : volume ? "Bound" : lost ? "Lost" : "Pending",
        volume: record?.volumeName,
        capacity:
          volume &&
          (volume.spec.csi || volume.spec.flexVolume
            ? bytesAsQuantity(record?.capacity ?? 0)
            : volume.spec.capacity?.storage),
        accessModes: claim.spec.accessModes ?? [],
        storageClass: record?.storageClass?.metadata.name ?? classNameOf(claim),
        reclaimPolicy: volume && (volume.spec.persistentVolumeReclaimPolicy ?? "Retain"),
        provisioned,
        sizeBytes: provisioned && volume?.spec.local ? capacityOf(volume) : undefined,
        notes: notes.length > 0 ? notes : undefined,
        waitingFor: step?.op === "wait" ? step.for : undefined,
        problem: this.#problemOf(claimKey(claim), fullName(claim)),
      };
    };
    const current = this.#demand.names().flatMap((name) => this.#demand.claim(name) ?? []);
    // The record of a volume that has left the manifests with its claim is of no interest until both come back.
    const released = records
      .all()
      .filter((it) => this.#isReleased(it) && (it.storageClass || store.get("PersistentVolume", it.volumeName)));
    return [
      ...current.map((claim) => report(claim, records.get(claimKey(claim)), false)),
      ...released.map((record) => report(record.claim, record, true)),
    ];
  }
}
