import { expect } from "vitest";
import { failure } from "../csi-driver/driver.ts";
import { test } from "../harness/fixtures.ts";
import { deadMount } from "../harness/fuse.ts";
import { claim, csiPair, pod, uses } from "../harness/objects.ts";
import { suite } from "../harness/suite.ts";
import { Daemon, run, until } from "../harness/util.ts";

const MEMORY = { memory: { emptyDir: { medium: "Memory" } } };

/** Waits until `explain` has something to complain of, and gives what it says. */
const explained = (node, name) =>
  until(
    async () => {
      const { status, stdout } = await node.cli(["explain", name]);
      return status === 1 && stdout;
    },
    { everyMs: 200 },
  );

suite("explain", ["mounts", "loop", "fuse"], () => {
  test("names a missing Secret, an unbound claim, an unregistered driver and a failing stage", async ({
    csi,
    driver,
  }) => {
    driver.faults.NodeStageVolume = () => {
      throw failure("INTERNAL", "the array is \x1b[31mon fire");
    };
    csi.write("secret", pod("secret", { keys: { secret: { secretName: "nowhere" } } }));
    csi.write("unbound", claim("lonely", { storageClassName: "" }), pod("unbound", { data: uses("lonely") }));
    csi.write(
      "stranger",
      csiPair(driver, "other", { csi: { driver: "other.test" } }),
      pod("stranger", { data: uses("other") }),
    );
    csi.write("staging", csiPair(driver, "burning"), pod("staging", { data: uses("burning") }));
    expect(await explained(csi, "secret")).toMatch(/cause .*Secret "nowhere" not found[\s\S]*try /);
    expect(await explained(csi, "unbound")).toMatch(/cause .*lonely.*no volume fits[\s\S]*try /);
    expect(await explained(csi, "stranger")).toMatch(/other\.test.*registered[\s\S]*try /);
    const staging = await explained(csi, "staging");
    expect(staging).toMatch(/done +attach[\s\S]*cause .*NodeStageVolume.*the array is .*on fire\n +retry /);
    expect(staging).not.toContain("\x1b");

    expect((await csi.cli(["explain", "secrte"])).stderr).toMatch(/did you mean .*secret/i);
    await csi.stop();
    expect(await explained(csi, "secret")).toMatch(/No volumelet is running[\s\S]*Secret "nowhere" not found/);
  });

  test("names a dead mount", async ({ node }) => {
    const web = await node.run(pod("web", MEMORY));
    const endDaemon = deadMount(web.path("memory"));
    expect(await explained(node, "web")).toMatch(/cause .*does not answer[\s\S]*try +Bring its server/);
    await node.stop();
    expect(await explained(node, "web")).toMatch(/cause .*does not answer/);
    endDaemon();
    expect(await explained(node, "web")).toMatch(/cause .*is dead/);
  });

  test("names the process that keeps a terminating pod's mount busy", async ({ node }) => {
    const web = await node.run(pod("web", MEMORY));
    const holder = new Daemon("sleep", ["infinity"], { cwd: web.path("memory") });
    node.remove("web");
    expect(await explained(node, "web")).toMatch(
      new RegExp(`cause .*in use[\\s\\S]*held by +process ${holder.child.pid} \\(sleep`),
    );
    await holder.stop();
    await node.clean();
  });
});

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
