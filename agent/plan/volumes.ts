import { messageOf, reasonOf } from "../../lib/errors.ts";
import { fullName } from "../../lib/kubernetes/objects.ts";
import type { Problem } from "../../lib/problem.ts";
import type { PluginRegistry } from "../../plugins/registry.ts";
import type { Volumes } from "../volumes/assemble.ts";
import { type DesiredMount, mountKey } from "../volumes/desired-state.ts";
import { leftAlone } from "../volumes/operations/executor.ts";
import { begin, complete } from "../volumes/operations/transitions.ts";
import { type Operation, planVolume, type World } from "../volumes/planner.ts";
import type { VolumeView } from "../volumes/view/view.ts";
import { describeOperation, PLANNED, type PlannedOperation } from "./operation.ts";

/** A problem or a note, with the pod that it is to be located by. */
export type Finding = Problem & { podUid?: string };

const DEVICE_REASONS: Partial<Record<Operation["op"], string>> = {
  expand: "its claim has grown",
  unmountDevice: "no pod uses it",
  detach: "no pod uses it",
  refresh: "its content has changed, or is due for renewal",
};

/** Steps the volume planner, with every operation taken to succeed unless it can be seen not to. */
export class VolumeRehearsal {
  readonly problems: Finding[] = [];
  readonly notes: Finding[] = [];
  readonly #core: Volumes["volumeCore"];
  readonly #volumeView: VolumeView;
  readonly #registry: PluginRegistry;
  /** By mount: whether it can be set up. */
  readonly #feasible = new Map<string, boolean>();

  constructor({ volumeCore, volumeView }: Volumes, registry: PluginRegistry) {
    this.#core = volumeCore;
    this.#volumeView = volumeView;
    this.#registry = registry;
  }

  /** A cluster is taken to play its part in attaching. */
  #world(): World {
    const world = this.#core.world();
    const { handshake } = world;
    return {
      ...world,
      handshake: handshake && { reported: { has: () => true }, attached: handshake.attached && { get: () => "" } },
    };
  }

  #names(): string[] {
    const { actual, desired } = this.#core;
    return [...new Set([...actual.volumeNames(), ...desired.volumeNames()])];
  }

  /** All operations that are possible now, and those that they make possible. */
  async run(): Promise<PlannedOperation[]> {
    await this.#volumeView.adopted();
    const { actual } = this.#core;
    const planned: PlannedOperation[] = [];
    // All are looked at side by side, so that many dead mounts take no longer than one.
    const steps = this.#names().flatMap((volume) => planVolume(volume, this.#world()));
    await Promise.all(steps.map((step) => step.op !== "wait" && this.#isFeasible(step)));
    for (const volume of this.#names()) {
      for (let more = true; more; ) {
        more = false;
        for (const step of planVolume(volume, this.#world())) {
          if (step.op === "wait" || !(await this.#isFeasible(step))) continue;
          const reason = this.#reasonFor(step);
          planned.push(...describeOperation(step).map((operation) => ({ ...operation, reason })));
          begin(step, actual);
          complete(step, actual, {});
          more = true;
        }
      }
    }
    return planned;
  }

  #reasonFor(operation: Operation): string {
    const { actual } = this.#core;
    if (operation.op === "unmount") return "its pod's containers have ended";
    if (!("wanted" in operation) || DEVICE_REASONS[operation.op]) return DEVICE_REASONS[operation.op] ?? "";
    const device = actual.device(operation.volume);
    const deviceState = operation.op === "attach" ? device?.attach : device?.mount;
    const state = operation.op === "mount" ? actual.mount(operation.wanted)?.state : deviceState;
    if (state === "uncertain") return "it is not known to be in place";
    return operation.op === "mount" ? "a container uses it" : `${fullName(operation.wanted.pod)} needs it`;
  }

  async #isFeasible(operation: Operation): Promise<boolean> {
    if ("device" in operation) return true;
    const place = "mount" in operation ? operation.mount : operation.wanted;
    const known = this.#feasible.get(mountKey(place));
    if (known !== undefined) return known;
    let feasible = true;
    if ("wanted" in operation) feasible = await this.#check(operation.wanted);
    else if (operation.mount.unidentified && operation.mount.isMount) {
      const { reason, message } = leftAlone(operation.mount);
      this.problems.push({ reason, message, pod: operation.mount.pod ?? place.podUid, volume: place.name });
      feasible = false;
    }
    this.#feasible.set(mountKey(place), feasible);
    return feasible;
  }

  async #check(wanted: DesiredMount): Promise<boolean> {
    const { config, assumption } = wanted.description;
    const findings = (reason: string, message: string): Finding[] =>
      wanted.names.map((volume) => ({ reason, message, pod: fullName(wanted.pod), volume, podUid: wanted.podUid }));
    if (assumption) this.notes.push(...findings("Assumed", assumption));
    if (wanted.spec.persistent?.metadata.annotations?.[PLANNED]) return true;
    try {
      const remark = await this.#registry.byName(wanted.plugin)?.check?.(config);
      if (remark) this.notes.push(...findings(remark.startsWith("assumed") ? "Assumed" : "Remark", remark));
    } catch (error) {
      if (reasonOf(error, "") === "") {
        this.notes.push(
          ...findings("Assumed", `assumed to be in order, since it cannot be looked at: ${messageOf(error)}`),
        );
        return true;
      }
      this.problems.push(...findings(reasonOf(error, ""), messageOf(error)));
      return false;
    }
    return true;
  }

  /** Says what still waits, once nothing more can be done. */
  async finish(): Promise<void> {
    const { desired, actual } = this.#core;
    for (const volume of this.#names()) {
      // A device that cannot be set up holds up all of its pods, and not only the one that it was tried for.
      for (const wanted of desired.mountsOf(volume))
        if (!actual.mount(wanted)) await this.#isFeasible({ op: "mount", volume, wanted });
      for (const step of planVolume(volume, this.#world())) {
        if (step.op !== "wait") continue;
        const finding = { reason: step.reason, message: `waits for ${step.for}` };
        const waiting = desired.mountsOf(volume).find((mount) => mount.podUid === step.podUid);
        if (waiting)
          this.problems.push(
            ...waiting.names.map((name) => ({
              ...finding,
              pod: fullName(waiting.pod),
              volume: name,
              podUid: step.podUid,
            })),
          );
        else this.notes.push({ ...finding, volume: actual.device(volume)?.name });
      }
    }
  }
}
