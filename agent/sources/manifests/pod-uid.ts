import type { V1PodSpec } from "@kubernetes/client-node";
import { sha256 } from "../../../lib/text/digest.ts";
import { isRecord } from "../../../lib/yaml/yaml.ts";

// A pod's UID names its directory, so nothing in this file may ever change what an existing manifest gives.

/** What Kubernetes lets an update change, and the pull policy, whose default follows the image. */
const MUTABLE =
  /^(activeDeadlineSeconds|tolerations|terminationGracePeriodSeconds|schedulingGates|ephemeralContainers|(initC|c)ontainers\.(image|imagePullPolicy))$/;

/** Writing a default out changes nothing. */
const DEFAULTS: [RegExp, unknown][] = [
  [/^restartPolicy$/, "Always"],
  [/^dnsPolicy$/, "ClusterFirst"],
  [/^schedulerName$/, "default-scheduler"],
  [/^enableServiceLinks$/, true],
  [/^host(Network|PID|IPC)$|\.(readOnly|optional|stdin|tty)$/, false],
  [/\.terminationMessagePath$/, "/dev/termination-log"],
  [/\.terminationMessagePolicy$/, "File"],
  [/\.ports\.protocol$/, "TCP"],
  [/\.defaultMode$/, 0o644],
  [/\.fieldRef\.apiVersion$/, "v1"],
];

function canonical(value: unknown, path: string): unknown {
  if (MUTABLE.test(path) || DEFAULTS.some(([pattern, usual]) => value === usual && pattern.test(path)))
    return undefined;
  if (Array.isArray(value))
    return value.length > 0 ? value.map((item) => (isRecord(item) ? canonical(item, path) : item)) : undefined;
  if (!isRecord(value)) return value === "" ? undefined : value;
  const entries = Object.keys(value)
    .sort()
    .map((key) => [key, canonical(value[key], path ? `${path}.${key}` : key)])
    .filter(([, item]) => item !== undefined);
  return entries.length > 0 ? entries : undefined;
}

/** Equal for two specs if Kubernetes would accept one as an update of the other. */
export const immutablePart = (spec: V1PodSpec): string => JSON.stringify(canonical(spec, "") ?? []);

/** A UUID of version 8 that depends on `text` alone. */
export function uuidOf(text: string): string {
  const hex = sha256(text);
  return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-8${hex.slice(13, 16)}-a${hex.slice(17, 20)}-${hex.slice(20, 32)}`;
}

export const derivedUid = (namespace: string, name: string, spec: V1PodSpec): string =>
  uuidOf(`${namespace}/${name}\n${immutablePart(spec)}`);
