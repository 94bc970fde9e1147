import type { Noted, Problem } from "../../../../lib/problem.ts";
import type { VolumeStats } from "../../../../plugins/plugin.ts";

/** The fields are part of `status -o json`. */
export interface ClaimReport extends Noted {
  /** `namespace/name`. */
  claim: string;
  state: "Pending" | "Bound" | "Released" | "Lost";
  volume?: string;
  capacity?: string;
  accessModes: string[];
  storageClass?: string;
  reclaimPolicy?: string;
  /** Volumelet made the volume, and `prune` may delete it. */
  provisioned?: boolean;
  /** The size that `capacity` stands for. Set it where the volume shares its filesystem, whose size says nothing. */
  sizeBytes?: number;
  usage?: VolumeStats;
  waitingFor?: string;
  problem?: Problem;
}
