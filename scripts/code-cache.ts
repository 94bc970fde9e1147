// Makes the cache for agent/cli/launch.ts: runs a plan that looks at nothing of this machine, and keeps the bytecode that it needed.
import { readFileSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { resolve } from "node:path";
import { Script } from "node:vm";

const filename = resolve("dist/bundle.js");
const nowhere = resolve("dist/nowhere");
const script = new Script(readFileSync(filename, "latin1"), { filename });
const flags = [`--root-dir=${nowhere}`, `--container-runtime-endpoint=unix://${nowhere}`];
process.argv.splice(2, 0, "plan", "fixtures/quickstart", ...flags);
process.on("exit", () => {
  writeFileSync(`dist/bundle-${process.version}-${process.arch}.cache`, script.createCachedData());
});
script.runInThisContext()(createRequire(filename), filename);
