import type * as k8s from "@kubernetes/client-node";
import type { Named } from "../../../lib/kubernetes/objects.ts";
import type { Path } from "../../../lib/yaml/yaml.ts";
import type { Entry, Origin } from "../source.ts";
import { type Shaped, withStringData } from "../validation/validate-object.ts";
import { expandWorkload } from "../workloads/expand.ts";
import { claimsOfWorkload } from "../workloads/wanted-claims.ts";
import type { Workload } from "../workloads/workload.ts";
import { keptMetadata, makePod } from "./metadata.ts";

type LineOf = (path: Path) => number;

/** The line of each item of the list at `path`, by the item's name. */
function linesByName(names: string[], path: Path, lineOf: LineOf): Record<string, number> {
  return Object.fromEntries(names.map((name, index) => [name, lineOf([...path, index])]));
}

const volumeNames = (spec: k8s.V1PodSpec | undefined): string[] => (spec?.volumes ?? []).map(({ name }) => name);

function workloadEntries(workload: Workload, origin: Origin, lineOf: LineOf): Entry[] {
  const { template, volumeClaimTemplates = [] } = workload.spec ?? {};
  const templateNames = volumeClaimTemplates.map(({ metadata }) => metadata?.name ?? "");
  const volumeLines = {
    ...linesByName(volumeNames(template?.spec), ["spec", "template", "spec", "volumes"], lineOf),
    ...linesByName(templateNames, ["spec", "volumeClaimTemplates"], lineOf),
  };
  const podOrigin = { ...origin, volumeLines };
  const { pods, claims } = expandWorkload(workload);
  const entries = [
    ...claims.map((claim): Entry => ({ kind: "PersistentVolumeClaim", object: claim, origin, implied: true })),
    ...pods.map((pod): Entry => ({ kind: "Pod", object: pod, origin: podOrigin })),
  ];
  const wanted = claimsOfWorkload(workload);
  if (wanted) entries.push({ kind: "Workload", object: wanted, origin, implied: true });
  return entries;
}

/** What a valid object stands for: itself, or a workload's pods and claims. What a cluster once said of it is dropped. */
export function entriesOf(valid: Shaped & { status?: unknown }, file: string, lineOf: LineOf): Entry[] {
  const { status: _status, ...rest } = valid;
  const object = { ...rest, metadata: keptMetadata(valid.kind, valid.metadata) };
  const origin: Origin = { file, line: lineOf([]) };
  if (object.kind === "Pod") {
    const { spec = { containers: [] } } = object as k8s.V1Pod;
    const volumeLines = linesByName(volumeNames(spec), ["spec", "volumes"], lineOf);
    return [{ kind: "Pod", object: makePod(object.metadata, spec), origin: { ...origin, volumeLines } }];
  }
  const workload = object as Workload;
  if (workload.spec?.template) return workloadEntries(workload, origin, lineOf);
  return [{ kind: object.kind, object: withStringData(object as Named<k8s.V1Secret>), origin } as Entry];
}
