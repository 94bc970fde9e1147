import { expect, test } from "vitest";
import { TOP, WITH_TYPESCRIPT } from "../../harness/tools.ts";
import { run } from "../../harness/util.ts";
import { MUTANTS } from "../../simulation/mutants.ts";

const simulate = (...args) =>
  run(process.execPath, [...WITH_TYPESCRIPT, `${TOP}/test/simulation/main.ts`, "--seed=1", ...args]);

test("thousands of histories keep every rule", async () => {
  expect(await simulate("--runs=2000")).toMatchObject({
    status: 0,
    stdout: "seed 1: 2000 histories kept every rule\n",
  });
});

test("each rule that is broken in the code is caught", async () => {
  const { status, stdout } = await simulate("--runs=5000", "--mutants");
  expect([status, [...stdout.matchAll(/broke "(.*)"/g)].map(([, rule]) => rule)], stdout).toEqual([
    0,
    Object.keys(MUTANTS),
  ]);
});
