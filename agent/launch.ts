#!/usr/bin/env node
// Starts the bundle from the bytecode that the build left beside it. Compiling it would take longer than most commands.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Script } from "node:vm";

const filename = join(__dirname, "bundle.js");
// V8 sets aside a cache that another version of Node made, and compiles the source.
const cachedData = readFileSync(join(__dirname, "bundle.cache"));
new Script(readFileSync(filename, "latin1"), { filename, cachedData }).runInThisContext()(require, filename);
