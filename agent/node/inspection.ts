export { inspect, readManifests } from "./inspection/inspect.ts";
export { planFor } from "./inspection/plan.ts";
