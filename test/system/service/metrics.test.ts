import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { csiPair, pod, uses } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { run, until } from "../../harness/util.ts";

suite("metrics", ["mounts", "loop", "promtool"], () => {
  test("carry the kubelet's names, and promtool objects to nothing else", async ({ makeNode, driver }) => {
    const node = await makeNode({ flags: [`--csi-endpoint=${driver.socket}`, "--healthz-port=10248"] }).start();
    node.write("stuck", pod("stuck", { keys: { secret: { secretName: "nowhere" } } }));
    await node.run(csiPair(driver, "data"), pod("web", { data: uses("data") }));
    const text = await until(async () => {
      const body = await (await fetch("http://127.0.0.1:10248/metrics")).text();
      return body.includes("kubelet_volume_stats_used_bytes{") && body;
    });
    for (const name of [
      "storage_operation_duration_seconds_count",
      "csi_operations_seconds_count",
      "volume_manager_total_volumes",
      "kubelet_pod_start_duration_seconds_count",
      "reconstruct_volume_operations_total",
      "kubelet_orphan_pod_cleaned_volumes",
    ])
      expect(text).toMatch(new RegExp(`^${name}[{ ]`, "m"));
    expect(text).toMatch(/^volumelet_\w*stuck_seconds\{.*keys/m);
    const { stderr } = await run("promtool", ["check", "metrics"], { input: text });
    expect(stderr.split("\n").filter((line) => line && !/^(kubelet|volume_manager)_/.test(line))).toEqual([]);
  });
});
