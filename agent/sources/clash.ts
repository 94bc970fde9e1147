/** What is said of an entry that another keeps out of force. */
import { fullName } from "../../lib/kubernetes/objects.ts";
import type { Problem } from "../../lib/problem.ts";
import { nameKey } from "./candidates.ts";
import type { Entry, Origin } from "./source.ts";

const where = ({ file, line }: Origin): string => (file ? `${file}:${line}` : "the cluster");

/** The object that the user wrote, such as "Deployment web". */
function makerOf({ kind, object: { metadata } }: Entry): string {
  const owner = metadata.ownerReferences?.[0];
  return owner ? `${owner.kind} ${owner.name}` : `${kind} ${metadata.name}`;
}

/** Names both objects. `undefined` if they are one object twice, or if one is meant to take the other's place. */
function describeClash(loser: Entry, winner: Entry): string | undefined {
  const name = fullName(loser.object);
  if (name !== fullName(winner.object) || makerOf(loser) === makerOf(winner)) return undefined;
  const both = `${makerOf(loser)} and ${makerOf(winner)} (at ${where(winner.origin)}) both make`;
  if (loser.kind === "Pod")
    return `${both} the pod ${name}, and only that of ${makerOf(winner)} runs. Rename one of them`;
  // What an earlier release remembered of a claim does not tell who made it.
  if (!loser.object.metadata.ownerReferences || !winner.object.metadata.ownerReferences) return undefined;
  return `${both} the claim ${name}, so their pods share its data. Rename one of them, or its claim template`;
}

function describeTwin(loser: Entry, winner: Entry): string | undefined {
  if (loser.implied) return undefined;
  const what =
    nameKey(winner) === nameKey(loser) ? "is also defined" : `has the same UID as ${fullName(winner.object)}`;
  return `${loser.kind} ${fullName(loser.object)} ${what} at ${where(winner.origin)}, and that one is in force`;
}

export function duplicateProblem(entry: Entry, rival: Entry | undefined): Problem | undefined {
  const message = rival && (describeClash(entry, rival) ?? describeTwin(entry, rival));
  if (!message) return undefined;
  return { reason: "DuplicateObject", message, file: entry.origin.file, line: entry.origin.line };
}
