import type { Engine, PodContext } from "../context.ts";
import type { Checks } from "../health/checks.ts";
import type { Runs } from "./runs.ts";

/** What starting, stopping and removing the containers of one pod share. */
export interface ContainerParts {
  context: PodContext;
  engine: Engine;
  runs: Runs;
  checks: Checks;
}
