import { IN_A_CLUSTER } from "./cluster.ts";
import { CONFIG } from "./config.ts";
import { CONTAINERS } from "./containers.ts";
import { NO_EFFECT } from "./no-effect.ts";
import { PODS } from "./pods.ts";
import { REFUSED } from "./refused.ts";
import { SECURITY } from "./security.ts";
import { VOLUMES } from "./volumes.ts";

export const STANDALONE = [CONFIG, PODS, CONTAINERS, SECURITY, VOLUMES, REFUSED, NO_EFFECT].flat();
export const SCENES = [...STANDALONE, ...IN_A_CLUSTER];
