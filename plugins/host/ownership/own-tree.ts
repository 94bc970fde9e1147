/** Applies `fsGroup` to a tree, sharing a long walk out among several helpers. */
import { availableParallelism } from "node:os";
import type { Log } from "../../../lib/log.ts";
import type { TaskRunner } from "../helpers/runner.ts";
import { shareOut } from "../helpers/share-out.ts";
import type { Ownership } from "../tasks/ownership.ts";
import { addMissed, type Missed } from "./missed-files.ts";

/** A walk that takes longer than this is shared out. */
const FIRST_SLICE_MS = 20;
/** After this long a helper hands back the directories that it has not begun, so that none of the others idles. */
const SLICE_MS = 200;
const TELL_EVERY_MS = 500;
const WALKERS = Math.min(availableParallelism(), 4);

/** Returns the files that could not be changed, if any. */
export async function ownTree(
  tasks: TaskRunner,
  log: Log,
  path: string,
  { group, policy }: Ownership,
): Promise<Missed | undefined> {
  if (policy === "OnRootMismatch" && (await tasks.on([path], "hasOwnership", { path, group }))) return undefined;
  let done = 0;
  let toldAt = Date.now();
  const tell = (files: number): void => {
    if (Date.now() - toldAt < TELL_EVERY_MS) return;
    toldAt = Date.now();
    log.info({ path, files: done + files }, "setting the group of a volume's files");
  };
  let missed: Missed | undefined;
  await shareOut(["."], WALKERS, async (directories) => {
    const forMs = directories[0] === "." ? FIRST_SLICE_MS : SLICE_MS;
    const slice = await tasks.on([path], "ownSlice", { top: path, group, directories, forMs }, tell);
    done += slice.files;
    missed = addMissed(missed, slice.missed);
    tell(0);
    return slice.rest;
  });
  // The top is changed last, so that `OnRootMismatch` finishes a walk that was cut short.
  return addMissed(missed, await tasks.on([path], "ownTop", { path, group }));
}
