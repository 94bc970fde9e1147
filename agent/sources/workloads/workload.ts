import type * as k8s from "@kubernetes/client-node";
import type { Claim, Named } from "../../../lib/kubernetes/objects.ts";

/** Far more than one node can run. */
export const MAX_REPLICAS = 5000;

/** The fields that the workload kinds have between them. */
export type Workload = Named<{
  kind: string;
  apiVersion: string;
  spec?: Partial<
    Pick<
      k8s.V1StatefulSetSpec,
      | "replicas"
      | "template"
      | "serviceName"
      | "ordinals"
      | "volumeClaimTemplates"
      | "persistentVolumeClaimRetentionPolicy"
    >
  > &
    Pick<k8s.V1JobSpec, "suspend" | "activeDeadlineSeconds" | "completions" | "parallelism">;
}>;

/** One of a workload's pods, before it has a UID, with the claims that are made for it. */
export interface Replica {
  metadata: Named<unknown>["metadata"];
  spec: k8s.V1PodSpec;
  claims: Claim[];
}
