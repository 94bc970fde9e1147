/** Wires the parts of the volume manager together. */
import type { Clock } from "../../lib/async/clock.ts";
import type { NodeFacts } from "../../lib/kubernetes/objects.ts";
import type { LiveObjects } from "../sources/objects.ts";
import { Changes } from "./changes.ts";
import type { Core } from "./core.ts";
import { DesiredState } from "./desired-state.ts";
import { type Attacher, AttachHandshake } from "./handshake.ts";
import { Holds } from "./holds.ts";
import { VolumeManager } from "./manager.ts";
import { Executor, type ExecutorParts } from "./operations/executor.ts";
import { type Operation, placeOf, type World } from "./planner.ts";
import { Populator } from "./populator/populator.ts";
import { Reconciler } from "./reconciler.ts";
import { Adoptions } from "./recovery/adoption.ts";
import { VolumeView } from "./view/view.ts";

export interface VolumeParts extends Omit<ExecutorParts, "handshake" | "isReleased"> {
  objects: LiveObjects;
  node: NodeFacts;
  clock: Clock;
  /** Unset without a cluster. */
  attacher?: Attacher;
  deadlineMs?: number;
}

/** The faces that the volume manager shows to the rest of the agent. */
export interface Volumes {
  volumes: VolumeManager;
  volumeView: VolumeView;
  handshake: AttachHandshake;
  holds: Holds;
  populator: Pick<Populator, "labelsChanged" | "driversChanged">;
  /** For the monitor and the watchdog, which work beside the reconciler, and the dry run, which stands in for it. */
  volumeCore: Core & { world(): World };
}

export function assembleVolumes(parts: VolumeParts): Volumes {
  const { actual, registry, ledger, host, objects, node, clock, attacher, deadlineMs } = parts;
  const desired = new DesiredState();
  const changes = new Changes(desired, actual);
  const world = (): World => ({
    desired,
    actual,
    synced: desired.synced,
    handshake: handshake.facts,
    now: clock.now(),
  });
  const isHeld = (operation: Operation): boolean => {
    const place = placeOf(operation);
    return holds.isHeld(operation) || (!!place && adoptions.isUnderWay(place));
  };
  const reconciler = new Reconciler({
    clock,
    deadlineMs,
    world,
    isHeld,
    execute: (operation, signal) => executor.execute(operation, signal),
    onFinish: ({ operation }) => {
      const place = placeOf(operation);
      changes.announce([operation.volume], place ? [place.podUid] : []);
    },
  });
  changes.onVolumes((volumes) => reconciler.wake(volumes));

  const core: Core = { desired, actual, changes, reconciler };
  const handshake: AttachHandshake = new AttachHandshake(core, attacher);
  const holds: Holds = new Holds(core);
  const adoptions: Adoptions = new Adoptions(core, registry, ledger);
  const populator = new Populator(core, { objects, registry, node, adoptions, layout: host.layout });
  const executor: Executor = new Executor({
    ...parts,
    handshake: handshake.facts,
    isReleased: (uid) => desired.isReleased(uid),
  });
  const view = new VolumeView(core, { world, populator, adoptions });
  const volumes = new VolumeManager({ ...core, populator, holds, view });
  changes.announce(actual.volumeNames());
  return { volumes, volumeView: view, handshake, holds, populator, volumeCore: { ...core, world } };
}
