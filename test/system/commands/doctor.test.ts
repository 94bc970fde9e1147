import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { suite } from "../../harness/suite.ts";

suite("doctor", ["containerd"], () => {
  test("passes a sound node, and gives each failure a remedy", async ({ live }) => {
    const checksOf = async (...flags) => {
      const { status, stdout } = await live.cli(["doctor", "-o", "json", ...flags]);
      return [status, JSON.parse(stdout).checks.filter(({ state }) => state === "failed")];
    };
    expect(await checksOf()).toEqual([0, []]);
    await live.stop();
    expect(await checksOf(`--container-runtime-endpoint=unix://${live.directory}/absent.sock`)).toMatchObject([
      1,
      [{ check: "runtime", remedy: expect.stringContaining("Start containerd") }],
    ]);
  });
});
