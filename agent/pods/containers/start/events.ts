/** The events of a container that is being started, or does not start. Alerts and upstream tests match on the kubelet's words, so they lead. */
import type { Pod } from "../../../../lib/kubernetes/objects.ts";
import type { Tell } from "../../events.ts";
import type { Waiting } from "../../status/status.ts";

/** How the kubelet names a pod in a message. */
export const podLabel = ({ metadata: { name, namespace, uid } }: Pod): string => `${name}_${namespace}(${uid})`;

/** For a failure of the image, the event that has the cause. A second one has only the reason. */
const IMAGE_EVENTS: Record<string, string> = {
  ErrImagePull: "Failed",
  ErrImageNeverPull: "ErrImageNeverPull",
  InvalidImageName: "InspectFailed",
};

export function tellFailedStart(tell: Tell, { reason, message }: Waiting): void {
  const imageEvent = IMAGE_EVENTS[reason];
  if (imageEvent) tell("Warning", imageEvent, message);
  tell("Warning", "Failed", `Error: ${imageEvent ? reason : message}`);
}

export const pullBackOffMessage = (image: string): string => `Back-off pulling image "${image}"`;

export function tellPullBackOff(tell: Tell, image: string): void {
  tell("Normal", "BackOff", pullBackOffMessage(image));
  tell("Warning", "Failed", "Error: ImagePullBackOff");
}

export function tellCrashBackOff(tell: Tell, pod: Pod, container: string): void {
  tell("Warning", "BackOff", `Back-off restarting failed container ${container} in pod ${podLabel(pod)}`);
}

export function tellOverriddenVariables(tell: Tell, own: Map<string, string>, granted: Map<string, string>): void {
  for (const [name, value] of granted) {
    if (own.has(name) && own.get(name) !== value)
      tell("Warning", "DeviceVariableOverridden", `the pod's variable ${name} overrides the one from a device plugin`);
  }
}
