/** The pods and claims that a workload's controller would make for one node. */
import type { Claim, Pod } from "../../../lib/kubernetes/objects.ts";
import { makePod } from "../decoding/metadata.ts";
import { withIdentity } from "./stateful-set.ts";
import type { Replica, Workload } from "./workload.ts";

const hasOnePod = ({ kind }: Workload): boolean => kind === "DaemonSet" || kind === "Job";

function podCount(workload: Workload): number {
  if (workload.spec?.suspend) return 0;
  return hasOnePod(workload) ? 1 : (workload.spec?.replicas ?? 1);
}

function replicaOf(workload: Workload, ordinal: number): Replica {
  const { kind, apiVersion, metadata, spec = {} } = workload;
  const replica: Replica = {
    metadata: {
      name: hasOnePod(workload) ? metadata.name : `${metadata.name}-${ordinal}`,
      namespace: metadata.namespace,
      labels: spec.template?.metadata?.labels,
      annotations: spec.template?.metadata?.annotations,
      ownerReferences: [{ apiVersion, kind, name: metadata.name, uid: metadata.uid ?? "", controller: true }],
    },
    spec: { containers: [], ...spec.template?.spec },
    claims: [],
  };
  if (kind === "Job" && spec.activeDeadlineSeconds) replica.spec.activeDeadlineSeconds ??= spec.activeDeadlineSeconds;
  return kind === "StatefulSet" ? withIdentity(replica, workload, ordinal) : replica;
}

export function expandWorkload(workload: Workload): { pods: Pod[]; claims: Claim[] } {
  const first = workload.spec?.ordinals?.start ?? 0;
  const replicas = Array.from({ length: podCount(workload) }, (_, index) => replicaOf(workload, first + index));
  return {
    pods: replicas.map(({ metadata, spec }) => makePod(metadata, spec)),
    claims: replicas.flatMap(({ claims }) => claims),
  };
}
