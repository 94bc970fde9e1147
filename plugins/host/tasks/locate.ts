import { closeSync, fstatSync, openSync, readlinkSync } from "node:fs";
import { basename, dirname, join, relative } from "node:path";
import { hasCode } from "../../../lib/errors.ts";
import { follow, isWithin, type Link } from "../layout.ts";
import { closing, O_PATH, openAt, openPlainly, RESOLVE } from "../libc.ts";
import { MountChanges } from "../mounts/mount-changes.ts";
import { type MountEntry, MountTable } from "../mounts/mount-table.ts";

/** Linux follows at most this many symlinks in one path. */
const MAX_SYMLINKS = 40;

/** Filesystems in memory, and the kernel's own. */
const INSTANT =
  /^(tmpfs|ramfs|rootfs|hugetlbfs|devtmpfs|devpts|proc|sysfs|cgroup2?|mqueue|bpf|nsfs|\w*(debug|trace)fs)$/;
const ON_DISK = /^(ext[234]|xfs|btrfs|f2fs|zfs|bcachefs|vfat|overlay|squashfs|erofs|hostfs)$/;

export type Kind = "mount" | "directory" | "symlink" | "file" | "none";

export type FoundMount = Pick<MountEntry, "id" | "parent" | "root" | "at" | "type"> & { mayHang: boolean };

/** As much of the layout as a message to a helper needs. */
export interface Root {
  path: string;
  links: Link[];
}

/** Answers questions about paths without touching any mount that might not answer. */
export class Locator {
  readonly #changes = new MountChanges();
  #table: MountTable | undefined;

  /** The mounts as they are now. The table is read again only when the kernel says that it changed. */
  table(): MountTable {
    if (this.#changes.happened() || !this.#table) this.#table = MountTable.read();
    return this.#table;
  }

  /** Tells whether a mount is served by a network or a daemon. A disk that a driver staged may be on the network too. */
  #mayHang(table: MountTable, root: Root): (entry: MountEntry) => boolean {
    let staged: MountEntry[] | undefined;
    return ({ type, device }) => {
      if (INSTANT.test(type)) return false;
      if (!ON_DISK.test(type)) return true;
      staged ??= table.through(root.links).within(join(root.path, "plugins"));
      return staged.some((it) => it.device === device && it.root === "/");
    };
  }

  mountsWithin(path: string, root: Root): FoundMount[] {
    const table = this.table();
    const mayHang = this.#mayHang(table, root);
    return table
      .through(root.links)
      .within(path)
      .map((it) => ({ id: it.id, parent: it.parent, root: it.root, at: it.at, type: it.type, mayHang: mayHang(it) }));
  }

  /** Whether following `path` enters a mount that may hang. The root directory's own filesystem is trusted. */
  pathMayHang(spelt: string, root: Root): boolean {
    const path = follow(root.links, spelt);
    const top = follow(root.links, root.path);
    let at = isWithin(path, top) ? top : "/";
    const rest = relative(at, path);
    if (isPlain(at, rest)) return false;
    const todo = rest.split("/");
    let links = 0;
    for (let name = todo.shift(); name !== undefined; name = todo.shift()) {
      const next = join(at, name);
      const kind = name === "" || name === "." || name === ".." ? "directory" : kindOf(next);
      if (kind === "mount") {
        const table = this.table();
        const entry = table.near(next).at(next);
        if (!entry || this.#mayHang(table, root)(entry)) return true;
      } else if (kind === "symlink") {
        if (++links > MAX_SYMLINKS) return false;
        const target = readlinkSync(next);
        todo.unshift(...target.split("/"));
        if (target.startsWith("/")) at = "/";
        continue;
      } else if (kind !== "directory") return false;
      at = next;
    }
    return false;
  }
}

/** Whether a path meets neither a mount nor a symlink, as most do. One call tells. */
function isPlain(top: string, path: string): boolean {
  try {
    closeSync(openPlainly(top, path));
    return true;
  } catch (error) {
    return hasCode(error, "ENOENT", "ENOTDIR");
  }
}

/** What is at `path`. A mount is recognised from its parent directory, in constant time and without being entered. */
export function kindOf(path: string): Kind {
  let fd: number;
  try {
    fd = closing(openSync(dirname(path), O_PATH), (parent) => openAt(parent, basename(path), RESOLVE.NO_XDEV));
  } catch (error) {
    if (hasCode(error, "EXDEV")) return "mount";
    if (hasCode(error, "ENOENT", "ENOTDIR")) return "none";
    throw error;
  }
  const stats = fstatSync(fd);
  closeSync(fd);
  if (stats.isDirectory()) return "directory";
  return stats.isSymbolicLink() ? "symlink" : "file";
}
