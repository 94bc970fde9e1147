// Makes a checkout runnable: installs the dependencies if they are missing or outdated, and builds if a source
// file is newer than the build. It is plain JavaScript, since it runs before anything is installed.
import { spawnSync } from "node:child_process";
import { existsSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const top = fileURLToPath(new URL("..", import.meta.url));
const modified = (path) => statSync(join(top, path), { throwIfNoEntry: false })?.mtimeMs ?? 0;

const [major, minor] = process.versions.node.split(".").map(Number);
if (major < 20 || (major === 20 && minor < 19)) {
  console.error(`volumelet needs Node 20.19 or later; this is ${process.version}.`);
  process.exit(1);
}

const hasTools = existsSync(join(top, "node_modules/tsx"));
if (!hasTools || modified("package-lock.json") > modified("node_modules/.package-lock.json") + 1000) {
  console.error("Installing dependencies ...");
  // The explicit prefix and --global=false matter under `npm install --global GIT-URL`, whose settings are inherited.
  const flags = ["--global=false", "--prefix", top, "--ignore-scripts", "--include=dev", "--no-audit", "--no-fund"];
  const { status } = spawnSync("npm", ["ci", ...flags], { cwd: top, stdio: ["ignore", 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

const sources = ["agent", "plugins", "cri", "lib", "scripts"].flatMap((dir) =>
  readdirSync(join(top, dir), { recursive: true }).map((file) => join(dir, file)),
);
const newest = Math.max(...[...sources, "package.json", "package-lock.json"].map(modified));
if (process.argv.includes("--force") || newest > modified("dist/main.js")) {
  process.chdir(top);
  // Node 20 runs no TypeScript by itself.
  (await import("tsx/esm/api")).register();
  await import("./build.ts");
}
