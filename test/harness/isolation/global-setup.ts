import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { TOP } from "../tools.ts";
import { cgroupsNamed, removeCgroups } from "./isolation.ts";

export default function setUp() {
  // The system tests run the built command.
  execFileSync(process.execPath, [join(TOP, "scripts/ready.js")], { stdio: "inherit" });
  // containerd makes this cgroup for pods that name none.
  const fresh = cgroupsNamed("k8s.io").filter((path) => !existsSync(path));
  return () => removeCgroups(fresh);
}
