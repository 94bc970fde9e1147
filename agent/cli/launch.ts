#!/usr/bin/env node
// Starts the bundle from the bytecode that the build left beside it. Compiling it would take longer than most commands.
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Script } from "node:vm";

const filename = join(__dirname, "bundle.js");
// V8's own check does not tell one release of Node from the next. Any other than the build's compiles the source.
const cache = join(__dirname, `bundle-${process.version}-${process.arch}.cache`);
const cachedData = existsSync(cache) ? readFileSync(cache) : undefined;
new Script(readFileSync(filename, "latin1"), { filename, cachedData }).runInThisContext()(require, filename);
