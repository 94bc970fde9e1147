/** Two different objects of the manifests may make a pod or a claim of one name. */
import { fullName } from "../../lib/kubernetes/objects.ts";
import type { Entry } from "./source.ts";

/** The object that the user wrote, such as "Deployment web". */
function makerOf({ kind, object: { metadata } }: Entry): string {
  const owner = metadata.ownerReferences?.[0];
  return owner ? `${owner.kind} ${owner.name}` : `${kind} ${metadata.name}`;
}

/** Names both objects. `undefined` if they are one object twice, or if one is meant to take the other's place. */
export function describeClash(loser: Entry, winner: Entry, winnersPlace: string): string | undefined {
  const name = fullName(loser.object);
  if (name !== fullName(winner.object) || makerOf(loser) === makerOf(winner)) return undefined;
  const both = `${makerOf(loser)} and ${makerOf(winner)} (at ${winnersPlace}) both make`;
  if (loser.kind === "Pod")
    return `${both} the pod ${name}, and only that of ${makerOf(winner)} runs. Rename one of them`;
  // What an earlier release remembered of a claim does not tell who made it.
  if (!loser.object.metadata.ownerReferences || !winner.object.metadata.ownerReferences) return undefined;
  return `${both} the claim ${name}, so their pods share its data. Rename one of them, or its claim template`;
}
