import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { boundPair, pod, uses } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { put, until } from "../../harness/util.ts";

suite("status", ["mounts"], () => {
  test("it shows pods, usage and problems, from the agent or from the disk", async ({ node }) => {
    const web = await node.run(pod("web", { memory: { emptyDir: { medium: "Memory", sizeLimit: "8Mi" } } }));
    put(web.path("memory", "file"), Buffer.alloc(1 << 20));
    await until(async () => /default\/web +memory .* mounted +1Mi +8Mi +2/.test((await node.cli(["status"])).stdout));
    expect((await node.cli(["status"])).status).toBe(0);

    node.write("db", pod("db", { data: uses("dta") }), boundPair("data", { local: { path: "/" } }));
    await node.problem("ClaimNotFound");
    const complaint = /db\.yaml:\d+: pod default\/db, volume "data": claim "dta" not found\. Did you mean "data"\?/;
    expect(await node.cli(["status"])).toMatchObject({ status: 1, stdout: expect.stringMatching(complaint) });

    await node.stop();
    const { status, stdout } = await node.cli(["status"]);
    expect([status, stdout]).toEqual([1, expect.stringMatching(complaint)]);
    expect(stdout).toMatch(/No volumelet is running[\s\S]*default\/web +memory .* mounted/);
  });
});
