/** Go cannot tell a zero from a field that was left out, so kubeadm writes many zeros. The kubelet gives them defaults. */
import { type Config, DEFAULTS } from "./settings.ts";

export type Place = "file" | "flag";

/** Here an empty text says something: no resolver, no thresholds, and a root directory that was forgotten. */
const MEANT_EMPTY: (keyof Config)[] = ["resolvConf", "evictionHard", "rootDir"];
/** The numbers for which a file's 0 is the default. To the others, such as `healthzPort`, it is a value. */
const NEVER_ZERO: (keyof Config)[] = ["port", "maxPods", "leaseSeconds"];
/** The durations that a flag can set to nothing. */
const MAY_BE_INSTANT: (keyof Config)[] = ["imageMinimumAgeMs", "tokenCacheMs", "allowedCacheMs", "deniedCacheMs"];

/** Whether a value, as it was written, asks for the setting's default. */
export function meansDefault(key: keyof Config, raw: unknown, place: Place): boolean {
  // A repeated flag counts by its last value, unless the setting is a list or a map.
  const repeated = place === "flag" && Array.isArray(raw) && typeof DEFAULTS[key] !== "object";
  const value = repeated ? raw.at(-1) : raw;
  if (value === null) return true;
  if (value === "") return !MEANT_EMPTY.includes(key);
  if (key.endsWith("Ms") && /^0$|^(0+(\.0*)?(ns|us|µs|ms|s|m|h))+$/.test(String(value)))
    return place === "file" || !MAY_BE_INSTANT.includes(key);
  return place === "file" && value === 0 && NEVER_ZERO.includes(key);
}
