#!/usr/bin/env node
import { runCommandLine } from "./cli/program.ts";

// A reader that has seen enough, such as `head`, is no error.
process.stdout.on("error", () => {});
const status = await runCommandLine(process.argv.slice(2));
await Promise.all(
  [process.stdout, process.stderr].map((stream) => new Promise((resolve) => stream.write("", resolve))),
);
process.exit(status);
