import type { PodState } from "../../../cri/state.ts";
import type { RuntimeInfo } from "../../pods/runtime/runtime.ts";
import type { NodeParts } from "../assembly/parts.ts";
import type { StaticSandboxes } from "../modes/adopt-static-pods.ts";

/** A plan must not hang on a runtime or a mount that does. */
export const PATIENCE_MS = 3000;

export interface Inspection extends NodeParts {
  /** The API server could not be asked, so its pods are known only by their traces. */
  clusterUnread?: boolean;
  /** Unset if the runtime could not be asked. */
  runtime?: {
    info: RuntimeInfo;
    pods: Map<string, PodState>;
    statics: StaticSandboxes;
  };
}
