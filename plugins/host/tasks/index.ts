import { chmodSync, realpathSync } from "node:fs";
import { hasBlankEnds } from "../disks/blank-ends.ts";
import { isProjected, project } from "./atomic-directory.ts";
import * as files from "./files.ts";
import { kindOf, Locator, type Root } from "./locate.ts";
import { bind, bindOntoItself, isStale, mountFilesystem, restrictBind, setPropagation, unmountEach } from "./mounts.ts";
import { hasOwnership, ownSlice, ownTop } from "./ownership.ts";
import { removeTree } from "./remove.ts";
import { finishScratch, isScratchReady, setUpScratch } from "./scratch.ts";
import { bindSubPath, makeMountPoint } from "./sub-path.ts";
import { directoryUsage } from "./usage.ts";

interface Query {
  path: string;
  root: Root;
}

/** The blocking work that helpers do for the host. Each task takes one argument that can be sent in a message. */
export function createTasks() {
  const locator = new Locator();
  return {
    ...files,
    bind,
    bindOntoItself,
    bindSubPath,
    directoryUsage,
    finishScratch,
    hasBlankEnds,
    hasOwnership,
    isProjected,
    isStale,
    kindOf,
    isScratchReady,
    makeMountPoint,
    mountFilesystem,
    ownSlice,
    ownTop,
    project,
    removeTree,
    restrictBind,
    setPropagation,
    setUpScratch,
    unmountEach,
    chmod: ({ path, mode }: { path: string; mode: number }) => chmodSync(path, mode),
    realPath: (path: string) => realpathSync.native(path),
    pathMayHang: ({ path, root }: Query) => locator.pathMayHang(path, root),
    mountsWithin: ({ path, root }: Query) => locator.mountsWithin(path, root),
  };
}

export type Tasks = ReturnType<typeof createTasks>;
export type TaskName = keyof Tasks;
export type TaskInput<Name extends TaskName> = Parameters<Tasks[Name]>[0];
export type TaskResult<Name extends TaskName> = ReturnType<Tasks[Name]>;

export interface TaskRequest {
  name: TaskName;
  input: unknown;
  /** If one of these paths may hang, the task is not run: it fails with the reason `MayHang`, and that path. */
  guard?: { paths: string[]; root: Root };
}

export type Outcome = { value: unknown } | { message: string; code?: string; reason?: string };

/** A helper is sent a list of requests, and answers them all at once. */
export type TaskReply = { kind: "ready" } | { kind: "progress"; files: number } | { kind: "done"; outcomes: Outcome[] };
