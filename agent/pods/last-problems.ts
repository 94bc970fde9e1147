/** A pod's problems as the agent last saw them, so that `explain` has a driver's words when the agent is down. */
import type { Layout } from "../../plugins/layout.ts";
import type { Problem } from "../problem.ts";
import { type RecordWriter, readRecord, writeRecord } from "../records.ts";

const pathOf = (layout: Layout, uid: string): string => layout.own("problems", `${uid}.json`);

export function lastProblems(layout: Layout, uid: string): Problem[] {
  return (
    readRecord<{ problems: Problem[] }>(pathOf(layout, uid), ({ problems }) => Array.isArray(problems))?.problems ?? []
  );
}

/** Returns what stores a pod's problems. Losing one of these files loses nothing, so failures pass. */
export function problemKeeper(host: RecordWriter & { layout: Layout }): (uid: string, problems: Problem[]) => void {
  let writes = host.removeTree(host.layout.own("problems")).catch(() => {});
  return (uid, problems) => {
    const path = pathOf(host.layout, uid);
    writes = writes
      .then(() =>
        problems.length > 0 ? writeRecord(host, path, { problems }, { durable: false }) : host.removeTree(path),
      )
      .catch(() => {});
  };
}
