import { spawn } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { container, IDLE, pod, uses } from "../../harness/objects.ts";
import { shell } from "../../harness/runtime/containers.ts";
import { suite } from "../../harness/suite.ts";
import { Daemon, list, MAIN, put, run, until } from "../../harness/util.ts";

/** Runs a shell script in which `vl` is the command, on this node. */
const runScript = (node, script) =>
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
    expect(await runScript(live, "vl exec web -- yes | head -n 1")).toEqual({ status: 0, stdout: "y\n", stderr: "" });
    expect(await exec(["slep"], "")).toMatchObject({ status: 1, stderr: expect.stringContaining('"slep"') });
    expect((await live.cli(["exec", "-t", "web", "--", "true"])).stderr).toContain("-t needs -i");

    const onTerminal = `script -qec '"$NODE" "$MAIN" exec --root-dir="$ROOT" -it web -- sh -c "tty; exit 4"' /dev/null`;
    expect(await runScript(live, onTerminal)).toMatchObject({
      status: 4,
      stdout: expect.stringContaining("/dev/pts/"),
    });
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
    expect(await runScript(live, script)).toMatchObject({ status: 0, stdout: "last\n" });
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

suite("a running container", ["containerd"], () => {
  test("logs are followed and rotated, and exec gives the command's output and status", async ({
    makeNode,
    runtime,
  }) => {
    const node = makeNode({ runtime, flags: ["--container-log-max-size=1Ki", "--container-log-max-files=3"] });
    const config = put(
      join(node.directory, "config.yaml"),
      "apiVersion: kubelet.config.k8s.io/v1beta1\nkind: KubeletConfiguration\ncontainerLogMonitorInterval: 1s\n",
    );
    await node.start(`--config=${config}`);
    const web = await node.run(
      pod(
        "web",
        {},
        {
          restartPolicy: "Never",
          main: { command: shell("n=0; until [ -e /tmp/end ]; do n=$((n + 1)); echo $n; sleep 0.01; done; echo end") },
        },
      ),
    );
    const follower = new Daemon(process.execPath, [MAIN, "logs", "-f", "web", `--root-dir=${node.root}`]);
    const seen = new Set();
    const files = () => list(node.logs, `default_web_${web.uid}/main`);
    await until(() => files().every((name) => seen.add(name)) && seen.size > 4 && follower.log);
    expect(files().length).toBeLessThanOrEqual(3);

    expect(await node.cli(["exec", "web", "--", ...shell("echo out; echo err >&2; exit 7")])).toEqual({
      status: 7,
      stdout: "out\n",
      stderr: "err\n",
    });
    expect((await node.cli(["exec", "-i", "web", "--", "head", "-n1"], { input: "typed\n" })).stdout).toBe("typed\n");
    expect((await node.cli(["logs", "wbe"])).stderr).toContain('Did you mean "web"?');
    await runtime.exec("web", "touch /tmp/end").catch(() => {});
    await follower.exited;
    const lines = follower.log.trim().split("\n");
    expect(lines).toEqual([...lines.slice(0, -1).map((_, index) => String(Number(lines[0]) + index)), "end"]);
  });
});
