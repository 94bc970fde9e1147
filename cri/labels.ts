/** The kubelet's labels and annotations, by which tools, and either agent, recognise sandboxes and containers. */
import type { V1Container, V1ObjectMeta, V1PodSpec } from "@kubernetes/client-node";

export interface NamedPod {
  metadata: V1ObjectMeta & { name: string; namespace: string; uid: string };
  spec: V1PodSpec;
}

export const POD_UID = "io.kubernetes.pod.uid";
export const ANNOTATION = {
  hash: "io.kubernetes.container.hash",
  restartCount: "io.kubernetes.container.restartCount",
  messagePath: "io.kubernetes.container.terminationMessagePath",
  messagePolicy: "io.kubernetes.container.terminationMessagePolicy",
  preStop: "io.kubernetes.container.preStopHandler",
  ports: "io.kubernetes.container.ports",
  grace: "io.kubernetes.pod.terminationGracePeriod",
  /** The root directory of the agent that made a sandbox. */
  root: "volumelet/root",
  /** How many times in a row the container has been restarted soon after its start. It sets the back-off. */
  crashes: "volumelet/crashes",
  sidecar: "volumelet/sidecar",
} as const;

export const DEFAULT_GRACE_SECONDS = 30;

export function podLabels({ metadata: { name, namespace, uid } }: NamedPod): Record<string, string> {
  return { "io.kubernetes.pod.name": name, "io.kubernetes.pod.namespace": namespace, [POD_UID]: uid };
}

/**
 * The kubelet restarts a container whose hash differs from its spec's, so this must be the kubelet's own: FNV-1a
 * over Go's dump of the bytes of a JSON object with the image and the name.
 */
export function containerHash({ name, image = "" }: V1Container): string {
  const dump = `([]uint8)[${[...Buffer.from(JSON.stringify({ image, name }))].join(" ")}]`;
  let hash = 0x811c9dc5;
  for (const byte of Buffer.from(dump)) hash = Math.imul(hash ^ byte, 0x01000193);
  return (hash >>> 0).toString(16);
}

/** All that stopping a container needs is in these, since its pod's spec may be gone by then. */
export function containerAnnotations(pod: NamedPod, container: V1Container, attempt: number): Record<string, string> {
  const {
    lifecycle,
    ports,
    terminationMessagePath = "/dev/termination-log",
    terminationMessagePolicy = "File",
  } = container;
  const annotations: Record<string, string> = {
    [ANNOTATION.hash]: containerHash(container),
    [ANNOTATION.restartCount]: String(attempt),
    [ANNOTATION.messagePath]: terminationMessagePath,
    [ANNOTATION.messagePolicy]: terminationMessagePolicy,
    [ANNOTATION.grace]: String(pod.spec.terminationGracePeriodSeconds ?? DEFAULT_GRACE_SECONDS),
  };
  if (lifecycle?.preStop) annotations[ANNOTATION.preStop] = JSON.stringify(lifecycle.preStop);
  if (ports?.length) annotations[ANNOTATION.ports] = JSON.stringify(ports);
  return annotations;
}
