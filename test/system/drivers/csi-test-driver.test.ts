import { expect } from "vitest";
import { LoopDriver } from "../../csi-driver/driver.ts";
import { test } from "../../harness/fixtures.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, run } from "../../harness/util.ts";

suite("the test driver", ["loop", "csi-sanity"], () => {
  test("csi-sanity passes on it", async () => {
    const driver = new LoopDriver();
    const stop = await driver.listen();
    const scratch = directoryWith();
    const flags = [
      `--csi.endpoint=unix://${driver.socket}`,
      `--csi.mountdir=${scratch}/mount`,
      `--csi.stagingdir=${scratch}/staging`,
      `--csi.testvolumesize=${16 << 20}`,
      "--ginkgo.no-color",
    ];
    const { status, stdout } = await run("csi-sanity", flags);
    stop();
    expect(status, stdout.slice(-5000)).toBe(0);
    expect(Number(/(\d+) Passed/.exec(stdout)[1])).toBeGreaterThan(40);
  });
});
