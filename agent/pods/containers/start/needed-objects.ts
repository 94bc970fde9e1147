import { allContainers, type Objects, type Pod } from "../../../../lib/kubernetes/objects.ts";

/** Reads every object that starting the pod may need, so that a change to one of them is noticed. */
export function touchObjects(pod: Pod, objects: Objects): void {
  const { namespace } = pod.metadata;
  const touch = (kind: "ConfigMap" | "Secret" | "RuntimeClass", name: string | undefined, within?: string): void => {
    try {
      if (name) objects.get(kind, name, within);
    } catch {
      // It is reported when it is needed.
    }
  };
  for (const { env = [], envFrom = [] } of allContainers(pod)) {
    for (const { valueFrom } of env) {
      touch("ConfigMap", valueFrom?.configMapKeyRef?.name, namespace);
      touch("Secret", valueFrom?.secretKeyRef?.name, namespace);
    }
    for (const { configMapRef, secretRef } of envFrom) {
      touch("ConfigMap", configMapRef?.name, namespace);
      touch("Secret", secretRef?.name, namespace);
    }
  }
  for (const { name } of pod.spec.imagePullSecrets ?? []) touch("Secret", name, namespace);
  touch("RuntimeClass", pod.spec.runtimeClassName);
}
