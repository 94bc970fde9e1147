import type { ActualState } from "./actual-state.ts";
import type { Changes } from "./changes.ts";
import type { DesiredState } from "./desired-state.ts";
import type { Reconciler } from "./reconciler.ts";

/** What the parts of the volume manager share. The rest of the agent uses the manager and its view. */
export interface Core {
  desired: DesiredState;
  actual: ActualState;
  changes: Changes;
  reconciler: Reconciler;
}
