import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { UsageError } from "../../lib/problem.ts";
import { namesIn } from "../../lib/records.ts";
import { didYouMean } from "../../lib/text/suggest.ts";

/** Refuses a PATH argument that does not exist. */
export function expectPaths(paths: string[]): void {
  for (const path of paths.filter((it) => it !== "-" && !existsSync(it))) {
    const siblings = existsSync(dirname(path))
      ? namesIn(dirname(path)).map((name) => path.replace(/[^/]*$/, name))
      : [];
    throw new UsageError(`${path}: no such file or directory.${didYouMean(path, siblings)}`);
  }
}
