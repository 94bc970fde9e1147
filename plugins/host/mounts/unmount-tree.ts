/** Releases a tree of mounts from its leaves upward, in such a way that no unmount reaches a mount outside it. */
import { dirname } from "node:path";
import { allFinished, VolumeError } from "../../../lib/errors.ts";
import type { TaskRunner } from "../helpers/runner.ts";
import type { FoundMount } from "../tasks/locate.ts";
import { detachSharedStacks } from "./stacks.ts";

/** More mounts than this on one tree means that someone makes them as fast as they are removed. */
const MAX_ROUNDS = 32;

export async function unmountTree(tasks: TaskRunner, path: string): Promise<void> {
  for (let round = 0; round < MAX_ROUNDS; round++) {
    const mounts = await tasks.mountsWithin(path);
    if (mounts.length === 0) return;
    if (await detachSharedStacks(mounts)) continue;
    const parents = new Set(mounts.map((mount) => mount.parent));
    const ids = new Set(mounts.map((mount) => mount.id));
    // Unmounting a child of a shared bind would unmount its twin under the bind's source as well.
    for (const { id, parent, at } of mounts) {
      if (parents.has(id) && !ids.has(parent)) await tasks.on([dirname(at)], "setPropagation", { at, to: "SLAVE" });
    }
    const leaves = mounts.filter((mount) => !parents.has(mount.id));
    await unmountLeaves(tasks, leaves);
  }
  throw new VolumeError("MountBusy", `${path} still has mounts after ${MAX_ROUNDS} rounds of unmounting`);
}

/** Neighbours go in one task. If their directory is on a dead mount, it holds up none of the others. */
async function unmountLeaves(tasks: TaskRunner, leaves: FoundMount[]): Promise<void> {
  const neighbours = new Map<string, string[]>();
  for (const { at } of leaves.filter(({ mayHang }) => !mayHang)) {
    const points = neighbours.get(dirname(at)) ?? [];
    points.push(at);
    neighbours.set(dirname(at), points);
  }
  const local = [...neighbours].map(([directory, points]) => tasks.on([directory], "unmountEach", points));
  const remote = leaves.filter(({ mayHang }) => mayHang).map(({ at }) => tasks.processes.run("unmountEach", [at]));
  await allFinished([...local, ...remote]);
}
