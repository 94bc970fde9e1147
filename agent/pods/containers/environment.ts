import type { V1Container, V1EnvVarSource } from "@kubernetes/client-node";
import { expandVariables } from "../../../cri/configs.ts";
import { VolumeError } from "../../../lib/errors.ts";
import { dataOf, type NodeFacts, type Objects, type Pod, requireObject } from "../../../lib/kubernetes/objects.ts";
import { didYouMean } from "../../../lib/text/suggest.ts";
import { metadataField, resourceField } from "../../../plugins/projected/downward.ts";
import { isFromCluster } from "../admission/admission.ts";

export interface EnvironmentInputs {
  objects: Objects;
  node: NodeFacts;
  podAddresses: string[];
  /** The variables that describe the cluster's services. The pod's own override them. */
  services: Map<string, string>;
}

function fieldValue(pod: Pod, path: string, { node, podAddresses }: EnvironmentInputs): string {
  const fields: Record<string, string> = {
    "spec.nodeName": node.name,
    "spec.serviceAccountName": pod.spec.serviceAccountName ?? "",
    "status.hostIP": node.addresses[0] ?? "",
    "status.hostIPs": node.addresses.join(),
    "status.podIP": podAddresses[0] ?? "",
    "status.podIPs": podAddresses.join(),
  };
  const value = Object.hasOwn(fields, path) ? fields[path] : metadataField(pod, path);
  if (value === undefined) throw new VolumeError("InvalidField", `a variable cannot give the field "${path}"`);
  return value;
}

function dataFor(
  pod: Pod,
  kind: "ConfigMap" | "Secret",
  { name = "", optional }: { name?: string; optional?: boolean },
  objects: Objects,
): Map<string, Buffer> {
  // Alerts match on the API server's words, which the kubelet passes on.
  if (!optional && isFromCluster(pod) && !objects.get(kind, name, pod.metadata.namespace))
    throw new VolumeError(`${kind}NotFound`, `${kind.toLowerCase()} "${name}" not found`);
  const object = optional
    ? objects.get(kind, name, pod.metadata.namespace)
    : requireObject(objects, kind, name, pod.metadata.namespace);
  // A ConfigMap's binaryData gives no variables.
  return dataOf(kind, { data: object?.data });
}

/** Unset for an optional key that is missing. */
function valueFrom(
  source: V1EnvVarSource,
  pod: Pod,
  container: V1Container,
  inputs: EnvironmentInputs,
): string | undefined {
  const { fieldRef, resourceFieldRef, configMapKeyRef, secretKeyRef } = source;
  if (fieldRef) return fieldValue(pod, fieldRef.fieldPath, inputs);
  if (resourceFieldRef) return resourceField(pod, resourceFieldRef, inputs.node, container);
  const kind = configMapKeyRef ? "ConfigMap" : "Secret";
  const ref = configMapKeyRef ?? secretKeyRef;
  if (!ref) throw new VolumeError("InvalidField", "a variable has a source that is not supported");
  const data = dataFor(pod, kind, ref, inputs.objects);
  if (data.has(ref.key) || ref.optional) return data.get(ref.key)?.toString();
  const message = `couldn't find key ${ref.key} in ${kind} ${pod.metadata.namespace}/${ref.name}`;
  const hint = didYouMean(ref.key, data.keys());
  throw new VolumeError("KeyNotFound", hint ? `${message}.${hint}` : message);
}

/** A container's variables, in order. Throws if one cannot be had; the error never holds a value. */
export function environmentOf(pod: Pod, container: V1Container, inputs: EnvironmentInputs): Map<string, string> {
  const { objects, services } = inputs;
  const variables = new Map<string, string>();
  for (const { prefix = "", configMapRef, secretRef } of container.envFrom ?? []) {
    const fromMap = configMapRef ? dataFor(pod, "ConfigMap", configMapRef, objects) : [];
    const fromSecret = secretRef ? dataFor(pod, "Secret", secretRef, objects) : [];
    for (const [key, value] of [...fromMap, ...fromSecret]) variables.set(prefix + key, value.toString());
  }
  const known = { get: (name: string) => variables.get(name) ?? services.get(name) };
  for (const { name, value = "", valueFrom: source } of container.env ?? []) {
    const resolved = source ? valueFrom(source, pod, container, inputs) : expandVariables(value, known);
    if (resolved !== undefined) variables.set(name, resolved);
  }
  for (const [name, value] of services) if (!variables.has(name)) variables.set(name, value);
  // The runtime's own complaint would quote the value.
  for (const [name, value] of variables) {
    if (value.includes("\0"))
      throw new VolumeError("InvalidField", `the variable ${name} holds a NUL character, which an environment cannot`);
  }
  return variables;
}
