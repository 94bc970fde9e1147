import { execFileSync } from "node:child_process";
import { closeSync, mkdirSync, openSync } from "node:fs";

/** Mounts a FUSE filesystem that never answers. Returns a function that ends its "daemon", which turns the hang into ENOTCONN. */
export function deadMount(path) {
  mkdirSync(path, { recursive: true });
  const fd = openSync("/dev/fuse", "r+");
  const options = "fd=3,rootmode=40000,user_id=0,group_id=0";
  execFileSync(
    "mount",
    ["--internal-only", "--no-canonicalize", "--no-mtab", "-t", "fuse", "-o", options, "dead", path],
    { stdio: ["ignore", "inherit", "inherit", fd] },
  );
  return () => closeSync(fd);
}
