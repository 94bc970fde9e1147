/** A pod's problems as the agent last saw them, so that `explain` has a driver's words when the agent is down. */
import { existsSync } from "node:fs";
import { basename } from "node:path";
import type { Problem } from "../../../lib/problem.ts";
import { namesIn, type RecordWriter, readRecord, writeRecord } from "../../../lib/records.ts";
import type { Layout } from "../../../plugins/host/layout.ts";

const pathOf = (layout: Layout, uid: string): string => layout.own("problems", `${uid}.json`);

export function lastProblems(layout: Layout, uid: string): Problem[] {
  return (
    readRecord<{ problems: Problem[] }>(pathOf(layout, uid), ({ problems }) => Array.isArray(problems))?.problems ?? []
  );
}

/** Returns what stores a pod's problems. Losing one of these files loses nothing, so failures pass. */
export function problemKeeper(host: RecordWriter & { layout: Layout }): (uid: string, problems: Problem[]) => void {
  // What the last agent saw stays until this one knows better: without its API server it may learn nothing.
  const stored = new Set(namesIn(host.layout.own("problems")).map((name) => basename(name, ".json")));
  let writes = Promise.resolve();
  const keep = (uid: string, problems: Problem[]): void => {
    if (problems.length > 0) stored.add(uid);
    else if (!stored.delete(uid)) return;
    const path = pathOf(host.layout, uid);
    writes = writes
      .then(() =>
        problems.length > 0 ? writeRecord(host, path, { problems }, { durable: false }) : host.removeTree(path),
      )
      .catch(() => {});
  };
  for (const uid of stored) if (!existsSync(host.layout.own("pods", uid))) keep(uid, []);
  return keep;
}
