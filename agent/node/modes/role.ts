import type { Pod } from "../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../lib/problem.ts";
import type { CsiDriver } from "../../../plugins/csi/driver.ts";
import type { Engine } from "../../pods/context.ts";
import type { PodManager } from "../../pods/lifecycle/manager.ts";
import type { Source } from "../../sources/source.ts";
import type { ClaimReport } from "../../standalone/claims/reporting/claim-report.ts";
import type { VolumeMonitor } from "../../volumes/health/monitor.ts";
import type { NodeParts } from "../assembly/parts.ts";

/** The node with the parts that only a running agent has. */
export interface RunningNode extends NodeParts {
  pods: PodManager;
  monitor: VolumeMonitor;
  engine?: Engine;
}

export interface Role {
  /** Starts the sources of pods. Resolves when each has had its first read. */
  startSources(manifests: Source[]): Promise<unknown>;
  /** The pods that were found on the disk have their workers now. */
  podsStarted(): void;
  /** The variables for the cluster's services. Throws while those are not known. */
  services(pod: Pod): Map<string, string>;
  /** Comes before a driver is told that it is registered. */
  announce(driver: CsiDriver): Promise<void>;
  driversChanged(): void;
  claims(): ClaimReport[];
  /** What is wrong with the node as a whole. */
  problems(): Problem[];
  /** Starts no more work, and resolves when what is under way has ended. */
  finish(): Promise<void>;
  /** Comes last, since the volumes may need the cluster until they have stopped. */
  disconnect(): void;
}
