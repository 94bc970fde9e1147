import type { V1LabelSelector, V1NodeSelector, V1NodeSelectorRequirement } from "@kubernetes/client-node";
import type { NodeFacts } from "./objects.ts";

type Labels = Record<string, string>;

function meets({ key, operator, values = [] }: V1NodeSelectorRequirement, labels: Labels): boolean {
  const value = Object.hasOwn(labels, key) ? labels[key] : undefined;
  switch (operator) {
    case "In":
      return value !== undefined && values.includes(value);
    case "NotIn":
      return value === undefined || !values.includes(value);
    case "Exists":
      return value !== undefined;
    case "DoesNotExist":
      return value === undefined;
    case "Gt":
      return Number(value) > Number(values[0]);
    case "Lt":
      return Number(value) < Number(values[0]);
    default:
      return false;
  }
}

export function matchesLabels(selector: V1LabelSelector | undefined, labels: Labels = {}): boolean {
  return (
    Object.entries(selector?.matchLabels ?? {}).every(([key, value]) => labels[key] === value) &&
    (selector?.matchExpressions ?? []).every((requirement) => meets(requirement, labels))
  );
}

/** Any term may match. An empty term matches nothing, and no selector matches everything. */
export function matchesNode(selector: V1NodeSelector | undefined, node: NodeFacts): boolean {
  return (
    !selector ||
    selector.nodeSelectorTerms.some(
      ({ matchExpressions = [], matchFields = [] }) =>
        matchExpressions.length + matchFields.length > 0 &&
        matchesLabels({ matchExpressions }, node.labels) &&
        matchesLabels({ matchExpressions: matchFields }, { "metadata.name": node.name }),
    )
  );
}

/** What a selector asks for, and what the node has instead. */
export function describeMismatch(selector: V1NodeSelector | undefined, node: NodeFacts): string {
  const labels: Labels = { ...node.labels, "metadata.name": node.name };
  const unmet = (selector?.nodeSelectorTerms ?? [])
    .flatMap((term) => [...(term.matchExpressions ?? []), ...(term.matchFields ?? [])])
    .find((requirement) => !meets(requirement, labels));
  if (!unmet) return "its node affinity selects no node";
  const has = labels[unmet.key] === undefined ? "no such label" : `"${labels[unmet.key]}"`;
  return `it needs a node with ${unmet.key} ${unmet.operator} (${(unmet.values ?? []).join(", ")}), and this one has ${has}`;
}
