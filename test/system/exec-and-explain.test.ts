import { spawn } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { expect } from "vitest";
import { test } from "../harness/fixtures.ts";
import { container, IDLE, pod, uses } from "../harness/objects.ts";
import { suite } from "../harness/suite.ts";
import { MAIN, run, until } from "../harness/util.ts";

/** Runs a shell script in which `vl` is the command, on this node. */
const shell = (node, script) =>
  run("bash", ["-o", "pipefail", "-c", `vl() { "$NODE" "$MAIN" --root-dir="$ROOT" "$@"; }; ${script}`], {
    env: { ...process.env, NODE: process.execPath, MAIN, ROOT: node.root },
  });

suite("exec and logs", ["containerd"], () => {
  test("a command sees the end of its input, and nothing hangs on a pipe", async ({ live }) => {
    await live.run(pod("web", {}, { main: container("main", `echo up; ${IDLE}`) }));
    await live.pod("web", (it) => it.containers[0].state === "running");
    const exec = (args, input) => live.cli(["exec", "-i", "web", "--", ...args], { input });
    expect(await exec(["cat"], "x\n")).toEqual({ status: 0, stdout: "x\n", stderr: "" });
    expect(await exec(["sh", "-c", "cat; echo err >&2; exit 7"], "")).toEqual({
      status: 7,
      stdout: "",
      stderr: "err\n",
    });

    const large = randomBytes(12 << 20).toString("hex");
    const digest = (text) => createHash("sha256").update(text).digest("hex");
    expect(digest((await exec(["cat"], large)).stdout)).toBe(digest(large));
    const readsLittle = ["sh", "-c", "head -c 1 >/dev/null; echo enough; exit 3"];
    expect(await exec(readsLittle, large.slice(0, 32 << 10))).toEqual({ status: 3, stdout: "enough\n", stderr: "" });
    // With more unread than a pipe holds, containerd 1.6 may keep the status to itself. What is promised then is that
    // exec ends, with all the output, and does not call a failure a success.
    const flooded = await exec(readsLittle, large);
    expect(flooded.stdout).toBe("enough\n");
    expect(flooded.status).toBeGreaterThan(0);
    expect(await shell(live, "vl exec web -- yes | head -n 1")).toEqual({ status: 0, stdout: "y\n", stderr: "" });
    expect(await exec(["slep"], "")).toMatchObject({ status: 1, stderr: expect.stringContaining('"slep"') });
    expect((await live.cli(["exec", "-t", "web", "--", "true"])).stderr).toContain("-t needs -i");

    const onTerminal = `script -qec '"$NODE" "$MAIN" exec --root-dir="$ROOT" -it web -- sh -c "tty; exit 4"' /dev/null`;
    expect(await shell(live, onTerminal)).toMatchObject({ status: 4, stdout: expect.stringContaining("/dev/pts/") });
  });

  test("a container that has not started points to explain", async ({ live }) => {
    live.write("db", pod("db", { data: uses("absent") }));
    await live.problem("ClaimNotFound");
    expect((await live.cli(["logs", "db"])).stderr).toMatch(/waiting to start .*"volumelet explain default\/db"/);
  });

  test("logs -f ends with its container", async ({ live }) => {
    const main = container("main", "echo first; until [ -e /tmp/end ]; do sleep 0.1; done; echo last");
    await live.run(pod("job", {}, { main, restartPolicy: "Never" }));
    await live.pod("job", (it) => it.containers[0].state === "running");
    const script = "vl logs -f job | { read -r line; vl exec job -- touch /tmp/end 2>/dev/null; cat; }";
    expect(await shell(live, script)).toMatchObject({ status: 0, stdout: "last\n" });
  });

  test("logs -f fails when the runtime dies, and does not pass for the container's end", async ({ live, runtime }) => {
    await live.run(pod("web", {}, { main: container("main", `echo up; ${IDLE}`) }));
    const follower = spawn(process.execPath, [MAIN, "logs", "-f", `--root-dir=${live.root}`, "web"]);
    const closed = once(follower, "close");
    const stderr = follower.stderr.toArray();
    expect(String(await once(follower.stdout, "data"))).toBe("up\n");
    await runtime.daemon.stop("SIGKILL");
    try {
      expect(await closed).toEqual([1, null]);
      expect((await stderr).join("")).toMatch(
        /the container may still run: the container runtime at .* does not answer/,
      );
    } finally {
      await runtime.restart();
    }
  });

  test("a container that could not be started has no log, and nobody is sent to look for one", async ({ live }) => {
    live.write("typo", pod("typo", {}, { main: { command: ["slep"] } }));
    await live.problem("CrashLoopBackOff");
    expect(await live.cli(["logs", "typo"])).toMatchObject({
      status: 0,
      stdout: "",
      stderr: expect.stringContaining('could not be started. "volumelet explain default/typo"'),
    });
    expect((await live.cli(["explain", "typo"])).stdout).not.toContain("volumelet logs");
  });
});

suite("explain", ["containerd"], () => {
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
