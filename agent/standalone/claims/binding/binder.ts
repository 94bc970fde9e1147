/** Takes each claim's next step: it binds, provisions and grows. */
import { type Claim, fullName } from "../../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../../lib/problem.ts";
import type { PlannedOperation } from "../../../plan/operation.ts";
import { claimRef } from "../demand.ts";
import { claimKey, nameInKey } from "../records.ts";
import type { Tasks } from "../tasks.ts";
import type { ClaimsWorld } from "../world.ts";
import { carryOut } from "./carry-out.ts";
import type { BinderWorld } from "./fit.ts";
import { type Action, type ClaimStep, planClaim } from "./next-step.ts";

const isAction = (step: ClaimStep): step is Action =>
  step.op === "bind" || step.op === "provision" || step.op === "expand";

export interface BinderLinks {
  /** Resolves when the class may provision. */
  turnOf(className: string): Promise<unknown>;
  onOperation(operation: PlannedOperation): void;
  /** The claim with this `namespace/name` has been looked at, and may have changed. */
  onLook(name: string): void;
}

export class Binder {
  readonly #world: ClaimsWorld;
  readonly #tasks: Tasks;
  readonly #links: BinderLinks;
  /** By claim key, for the claims that are not at rest. */
  readonly #steps = new Map<string, ClaimStep>();
  /** Volumes whose binding is being written, with the claim. */
  readonly #reserved = new Map<string, string>();
  #isStarted = false;

  constructor(world: ClaimsWorld, tasks: Tasks, links: BinderLinks) {
    this.#world = world;
    this.#tasks = tasks;
    this.#links = links;
  }

  /** Until this is called only the claims that name their volume are bound. */
  start(): void {
    this.#isStarted = true;
  }

  stepOf(claim: Claim): ClaimStep | undefined {
    return this.#steps.get(claimKey(claim));
  }

  problemOf(claim: Claim): Problem | undefined {
    const { records, store } = this.#world;
    const key = claimKey(claim);
    const step = this.#steps.get(key);
    const found = records.doubtOf(key) ?? (step?.op === "problem" ? step : this.#tasks.failures.get(key));
    if (!found) return undefined;
    const problem = { reason: found.reason, message: `claim "${claim.metadata.name}": ${found.message}` };
    const { file, line } = store.originOf(claimRef(fullName(claim))) ?? {};
    return file ? { ...problem, file, line } : problem;
  }

  /** The names of the claims that have a step to take, or a failure behind them. */
  unsettled(): string[] {
    return [...this.#steps.keys(), ...this.#tasks.failures.keys()].map(nameInKey);
  }

  isProvisioningIn(className: string | undefined): boolean {
    return [...this.#steps].some(
      ([key, step]) =>
        step.op === "provision" && step.storageClass.metadata.name === className && this.#tasks.isBusy(key),
    );
  }

  /** Looks at the claims of these names, and starts the steps that are due. */
  reconcile(names: string[]): void {
    const { demand, records } = this.#world;
    for (const name of new Set(names)) {
      for (const key of this.#steps.keys())
        if (nameInKey(key) === name && !this.#tasks.isBusy(key)) this.#steps.delete(key);
      const claim = demand.claim(name);
      if (claim) this.#advance(claim);
      else if (!records.get(name)) this.#tasks.forgetFailure(name);
      this.#links.onLook(name);
    }
  }

  #advance(claim: Claim): void {
    const { records } = this.#world;
    const key = claimKey(claim);
    if (this.#tasks.isBusy(key)) return;
    const step = this.#plan(claim);
    if (step.op !== "rest") this.#steps.set(key, step);
    if (!isAction(step) || records.doubtOf(key)) {
      // A deletion that failed is still to be done, and keeps its backoff.
      if (records.get(key)?.state !== "deleting") this.#tasks.forgetFailure(key);
      return;
    }
    const isAllowed = this.#isStarted || (step.op === "bind" && claim.spec.volumeName);
    if (isAllowed && !this.#tasks.isBackingOff(key)) this.#act(claim, step);
  }

  #plan(claim: Claim): ClaimStep {
    const { records } = this.#world;
    const damage = records.damageOf(claimKey(claim));
    if (!damage) return planClaim(claim, records.get(claimKey(claim)), this.#binderWorld(fullName(claim)));
    const message = `its record ${damage} is damaged. Restore that file, or remove it to bind the claim afresh. Then restart the agent`;
    return { op: "problem", reason: "RecordDamaged", message };
  }

  #binderWorld(name: string): BinderWorld {
    const { store, records, node, demand, classes, isReleased } = this.#world;
    let named: Set<string | undefined> | undefined;
    return {
      node,
      volumes: () => store.list("PersistentVolume"),
      volume: (volume) => store.get("PersistentVolume", volume),
      classes,
      holderOf: (volume) => {
        const reserver = this.#reserved.get(volume);
        if (reserver) return { claim: reserver, released: false };
        const record = records.holderOf(volume);
        return record && { claim: fullName(record.claim), released: isReleased(record) };
      },
      isNamedByAClaim: (volume) => {
        named ??= new Set(store.list("PersistentVolumeClaim").map(({ spec }) => spec.volumeName));
        return named.has(volume);
      },
      hasConsumer: demand.hasConsumer(name),
      // Any free-looking volume may be the one in a damaged record.
      unreadStorage:
        store.unreadStorage ?? (store.list("PersistentVolume").length > 0 ? [...records.damaged][0] : undefined),
    };
  }

  #act(claim: Claim, step: Action): void {
    const reserved = step.op === "bind" ? step.volume.metadata.name : undefined;
    if (reserved) this.#reserved.set(reserved, fullName(claim));
    void this.#tasks.run(claim, step.op === "expand" ? "ExpansionFailed" : "ProvisioningFailed", async (signal) => {
      try {
        if (step.op === "provision") await this.#links.turnOf(step.storageClass.metadata.name);
        for (const operation of await carryOut(claim, step, this.#world, signal)) this.#links.onOperation(operation);
      } finally {
        if (reserved) this.#reserved.delete(reserved);
      }
    });
  }
}
