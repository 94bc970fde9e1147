/** A container does not start while one of its variables cannot be had, and a plan says so beforehand. */
import type { V1Container } from "@kubernetes/client-node";
import { VolumeError } from "../../lib/errors.ts";
import type { NodeFacts, Objects, Pod } from "../../lib/kubernetes/objects.ts";
import type { Problem } from "../../lib/problem.ts";
import { environmentOf } from "../pods/containers/environment.ts";

export function variableProblems(pod: Pod, containers: V1Container[], objects: Objects, node: NodeFacts): Problem[] {
  return containers.flatMap((container) => {
    try {
      environmentOf(pod, container, { objects, node, podAddresses: [], services: new Map() });
      return [];
    } catch (error) {
      if (!(error instanceof VolumeError)) throw error;
      return { reason: "CreateContainerConfigError", message: `container "${container.name}": ${error.message}` };
    }
  });
}
