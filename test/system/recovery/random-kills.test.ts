import { expect } from "vitest";
import { churn } from "../../chaos/churn.ts";
import { test } from "../../harness/fixtures.ts";
import { suite } from "../../harness/suite.ts";

suite("the chaos run", ["containerd", "loop"], () => {
  test("the agent is killed at seeded moments during pod churn", { timeout: 240_000 }, async () => {
    expect((await churn({ kills: 12, seed: 7 })).calls).toBeGreaterThan(20);
  });
});
