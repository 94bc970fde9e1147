/** The volume manager is one that has not been started. The dry run uses it up. */

import type { PodState } from "../../cri/state.ts";
import type { NodeFacts } from "../../lib/kubernetes/objects.ts";
import type { Problem } from "../../lib/problem.ts";
import type { Layout } from "../../plugins/host/layout.ts";
import type { PluginRegistry } from "../../plugins/registry.ts";
import type { Config } from "../config/settings.ts";
import type { Admission } from "../pods/admission/admission.ts";
import type { FoundPod } from "../pods/lifecycle/records.ts";
import type { ObjectStore } from "../sources/store.ts";
import type { Volumes } from "../volumes/assemble.ts";
import type { PlannedOperation } from "./operation.ts";
export interface DryRunParts extends Volumes {
  config: Config;
  boot: string;
  host: { layout: Layout };
  machine: NodeFacts;
  store: ObjectStore;
  registry: PluginRegistry;
  found: Map<string, FoundPod>;
  /** Finds more problems, once the pods are known and before any step is taken. */
  audit?(): Problem[];
  /** Unset in a cluster. */
  claims?: { rehearse(): Promise<{ operations: PlannedOperation[]; problems: Problem[]; notes: Problem[] }> };
  /** Unset if no containers are run. */
  admission?: Admission;
  /** What the runtime has, by pod. Unset if it cannot be asked: the records then say what runs. */
  running?: Map<string, PodState>;
}
