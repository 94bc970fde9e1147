import { fstatSync, openSync } from "node:fs";
import { basename, dirname, join, relative } from "node:path";
import { hasCode, ifExists, VolumeError } from "../../../lib/errors.ts";
import { AT, closing, cString, type Name, O_PATH, openAt, STRICTLY, unlinkat } from "../libc.ts";
import { type Progress, walk } from "./walk.ts";

/**
 * Deletes `path` and all under it. This is the only function that deletes trees.
 *
 * From the directory `within` downwards it follows no symlink and crosses no mount, not even a bind from the same
 * filesystem or one made while it runs. It deletes the rest, and then throws `MountInTheWay`.
 */
export function removeTree({ path, within }: { path: string; within: string }, progress: Progress): void {
  const mounts: string[] = [];
  const remove = (parent: number, name: Name, flags: number): void => {
    try {
      unlinkat(`${name} in ${path}`, parent, cString(name), flags);
    } catch (error) {
      if (!(mounts.length > 0 && hasCode(error, "ENOTEMPTY"))) throw error;
    }
  };
  const removeTop = (parent: number, top: number): void => {
    const name = basename(path);
    if (!fstatSync(top).isDirectory()) {
      remove(parent, name, 0);
      return;
    }
    walk(
      top,
      {
        file: (at, file) => remove(at, file, 0),
        directory: (at, directory) => remove(at, directory, AT.REMOVEDIR),
        mount: (at) => mounts.push(join(path, at)),
      },
      progress,
    );
    remove(parent, name, AT.REMOVEDIR);
  };

  try {
    ifExists(() =>
      closing(openSync(within, O_PATH), (anchor) =>
        closing(openAt(anchor, `${relative(within, dirname(path)) || "."}/.`, STRICTLY), (parent) =>
          closing(openAt(parent, basename(path), STRICTLY), (top) => removeTop(parent, top)),
        ),
      ),
    );
  } catch (error) {
    if (!hasCode(error, "EXDEV", "EBUSY")) throw error;
    mounts.push(path);
  }
  if (mounts.length > 0) {
    throw new VolumeError("MountInTheWay", `${path} was not removed: there is a mount at or above ${mounts[0]}`);
  }
}
