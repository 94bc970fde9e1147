import { expect } from "vitest";
import { failure } from "../../csi-driver/driver.ts";
import { test } from "../../harness/fixtures.ts";
import { claim, container, csiPair, pod, uses } from "../../harness/objects.ts";
import { deadMount } from "../../harness/storage/fuse.ts";
import { suite } from "../../harness/suite.ts";
import { Daemon, until } from "../../harness/util.ts";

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

suite("explain, of volumes", ["mounts", "loop", "fuse"], () => {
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

suite("explain, of containers", ["containerd"], () => {
  const probe = { exec: { command: ["sh", "-c", "echo no database; exit 1"] }, periodSeconds: 1 };
  const hook = { postStart: { exec: { command: ["sh", "-c", "echo no licence; exit 1"] } } };
  const crashes = {
    typo: [{ main: { command: ["slep", "1"] } }, /exit code 128 \(StartError\).*"slep"[\s\S]*Check the spelling/],
    crash: [{ main: container("main", "echo bad config; exit 3") }, /exit code 3 \(Error\).*\n +log +bad config/],
    init: [
      { initContainers: [container("prepare", "echo no schema; exit 2")] },
      /init container "prepare".*\n.*exit code 2.*\n +log +no schema/,
    ],
    hungry: [
      { main: container("main", "sleep 0.5; exec tail /dev/zero", { resources: { limits: { memory: "16Mi" } } }) },
      /exit code 137 \(OOMKilled\)[\s\S]*resources\.limits\.memory/,
    ],
  };
  const checks = {
    unready: [{ main: { readinessProbe: probe } }, /fails its readiness probe: .*no database/],
    dead: [{ main: { livenessProbe: { ...probe, failureThreshold: 1 } } }, /fails its liveness probe: .*no database/],
    slow: [{ main: { startupProbe: { ...probe, failureThreshold: 1 } } }, /fails its startup probe: .*no database/],
    hooked: [{ main: { lifecycle: hook } }, /fails its postStart hook: .*no licence/],
  };

  test.for([
    ["the exit code and the last lines", crashes, "CrashLoopBackOff"],
    ["the answer of a probe or a hook", checks, "Unhealthy"],
  ])("it gives %s, with and without an agent", async ([, cases, reason], { live }) => {
    for (const [name, [spec]] of Object.entries(cases)) live.write(name, pod(name, {}, spec));
    const expectAll = async () => {
      for (const [name, [, words]] of Object.entries(cases))
        expect(await live.cli(["explain", name])).toMatchObject({ status: 1, stdout: expect.stringMatching(words) });
    };
    await until(async () => {
      const { problems } = await live.status();
      return problems.filter((it) => it.reason === reason).length === Object.keys(cases).length;
    });
    await until(() => expectAll().then(() => true));
    await live.stop();
    await expectAll();
  });
});
