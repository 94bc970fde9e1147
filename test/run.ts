// `npm test`: gets what the tests need, runs them, and lists what was skipped. With --no-skips that is a failure.
// With --slow it runs the files named *.slow.test.ts, which are otherwise left out.
import { spawnSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { provision } from "./harness/isolation/provision.ts";
import { NO_SAMPLES, PATH, TOP } from "./harness/tools.ts";

provision();

const directory = mkdtempSync(join(tmpdir(), "vt-report-"));
const report = join(directory, "report.json");
const args = process.argv.slice(2).filter((arg) => arg !== "--no-skips" && arg !== "--slow");
const projects = process.argv.includes("--slow") ? ["slow"] : ["unit", "system"];
const vitest = [
  join(TOP, "node_modules/vitest/vitest.mjs"),
  "run",
  ...projects.map((name) => `--project=${name}`),
  "--reporter=default",
  "--reporter=json",
  `--outputFile.json=${report}`,
];
const { status } = spawnSync(process.execPath, [...vitest, ...args], {
  cwd: TOP,
  stdio: "inherit",
  env: { ...process.env, PATH },
});

let results;
try {
  results = JSON.parse(readFileSync(report, "utf8"));
} finally {
  rmSync(directory, { recursive: true });
}
const skipped = results.testResults
  .flatMap((file) => file.assertionResults)
  .filter((test) => test.status !== "passed" && test.status !== "failed");
const suites = [...new Set(skipped.map((test) => test.ancestorTitles.at(-1) ?? test.title))];
if (suites.length > 0 && args.length === 0) console.log(`Skipped:\n${suites.map((suite) => `  ${suite}`).join("\n")}`);
console.log(`${results.numPassedTests} passed, ${results.numFailedTests} failed, ${skipped.length} skipped`);
// The public sample manifests are not ours to ship, and no package has them, so CI cannot get them.
const avoidable = suites.filter((suite) => !suite.endsWith(`needs ${NO_SAMPLES}`));
process.exit(status !== 0 || (avoidable.length > 0 && process.argv.includes("--no-skips")) ? 1 : 0);
