import type { Pod } from "../../lib/kubernetes/objects.ts";

/** Says what happened to a pod, with one of the kubelet's reasons. */
export type Tell = (type: "Normal" | "Warning", reason: string, message: string) => void;

/** Where pods' events go: to the log, and in a cluster to the API server too. */
export type Events = (pod: Pod, container?: string) => Tell;
