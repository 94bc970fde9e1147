// Runs a script in namespaces of its own, as the system tests run: node --import tsx test/isolate.ts SCRIPT [ARG...]
import { spawnSync } from "node:child_process";
import setUp from "./harness/isolation/global-setup.ts";
import { isolated } from "./harness/isolation/isolation.ts";
import { provision } from "./harness/isolation/provision.ts";
import { WITH_TYPESCRIPT } from "./harness/tools.ts";

if (process.getuid() !== 0) {
  console.error("This needs root.");
  process.exit(1);
}
provision();
const tearDown = setUp();
const { prefix, env, cleanUp } = isolated();
const [file, ...args] = [...prefix, process.execPath, ...WITH_TYPESCRIPT, ...process.argv.slice(2)];
const { status } = spawnSync(file, args, { stdio: "inherit", env: { ...process.env, ...env } });
cleanUp();
tearDown();
process.exit(status ?? 1);
