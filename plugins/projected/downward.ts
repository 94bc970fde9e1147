import type { V1Container, V1ResourceFieldSelector } from "@kubernetes/client-node";
import { VolumeError } from "../../lib/errors.ts";
import { allContainers, type NodeFacts, type Pod } from "../../lib/kubernetes/objects.ts";
import { millis, units } from "../../lib/kubernetes/quantity.ts";
import { amountOf, containerLimit } from "../../lib/kubernetes/resources.ts";

const ESCAPES: Record<string, string> = {
  "\x07": "\\a",
  "\b": "\\b",
  "\f": "\\f",
  "\n": "\\n",
  "\r": "\\r",
  "\t": "\\t",
  "\v": "\\v",
  '"': '\\"',
  "\\": "\\\\",
};

function numericEscape(character: string): string {
  const code = character.codePointAt(0) ?? 0;
  const hex = code.toString(16);
  if (code < 0x80) return `\\x${hex.padStart(2, "0")}`;
  if (code < 0x10000) return `\\u${hex.padStart(4, "0")}`;
  return `\\U${hex.padStart(8, "0")}`;
}

/** Quotes as Go's `%q` does, which is the format of the labels and annotations files. */
function quote(text: string): string {
  const escaped = text.replace(/["\\]|[^\p{L}\p{M}\p{N}\p{P}\p{S} ]/gu, (it) => ESCAPES[it] ?? numericEscape(it));
  return `"${escaped}"`;
}

const formatMap = (map: Record<string, string> = {}): string =>
  Object.keys(map)
    .sort()
    .map((key) => `${key}=${quote(map[key] ?? "")}`)
    .join("\n");

/** The value of a `fieldRef` into a pod's metadata, or `undefined` if there is no such field. */
export function metadataField({ metadata }: Pod, path: string): string | undefined {
  const [, field, key] = /^metadata\.(\w+)(?:\['(.+)'\])?$/.exec(path) ?? [];
  if (field === "labels" || field === "annotations") {
    const map = metadata[field] ?? {};
    if (key === undefined) return formatMap(map);
    return Object.hasOwn(map, key) ? map[key] : "";
  }
  return key === undefined && (field === "name" || field === "namespace" || field === "uid")
    ? metadata[field]
    : undefined;
}

/** The value of a `resourceFieldRef`. A limit that is not set is all that the node has. `own` is given for a variable. */
export function resourceField(pod: Pod, ref: V1ResourceFieldSelector, node: NodeFacts, own?: V1Container): string {
  const container = ref.containerName ? allContainers(pod).find(({ name }) => name === ref.containerName) : own;
  if (!container)
    throw new VolumeError(
      "InvalidVolume",
      `resourceFieldRef names no container of the pod: "${ref.containerName ?? ""}"`,
    );
  const [, kind, resource = ""] =
    /^(limits|requests)\.(cpu|memory|ephemeral-storage|hugepages-.+)$/.exec(ref.resource) ?? [];
  if (kind !== "limits" && kind !== "requests")
    throw new VolumeError("InvalidVolume", `resourceFieldRef cannot give "${ref.resource}"`);
  const parse = resource === "cpu" ? millis : units;
  const whole = kind === "limits" && !resource.startsWith("hugepages-") ? parse(node.allocatable[resource] ?? "0") : 0;
  const divisor = parse(ref.divisor ?? "1") || parse("1");
  // As with the kubelet, the pod's own limit stands in for the node's in a variable, and not in a file.
  const amount = own && whole > 0 ? containerLimit(pod, container, resource) : amountOf(container, kind, resource);
  return String(Math.ceil((amount || whole) / divisor));
}
