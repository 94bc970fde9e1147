import { existsSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { configMap, manifest, pod, uses } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { TOP } from "../../harness/tools.ts";
import { Daemon, directoryWith, list, MAIN, read, run, until, volumelet } from "../../harness/util.ts";

const QUICKSTART = join(TOP, "fixtures/quickstart");
const trialRoots = () => list(tmpdir()).filter((name) => name.startsWith("volumelet-"));

suite("try", ["mounts"], () => {
  test("it shows the plan, the mounts and the teardown, and leaves nothing", async () => {
    const before = read("/proc/self/mountinfo");
    const { status, stdout } = await volumelet(["try", QUICKSTART]);
    expect(stdout).toMatch(/Plan: 4 to add[\s\S]*\/run\/login +ro +tmpfs[\s\S]*removePodDir[\s\S]*Nothing is left/);
    expect(stdout).not.toContain("not-a-real-password");
    expect([status, trialRoots(), read("/proc/self/mountinfo")]).toEqual([0, [], before]);
  });

  test("its command sees what each container gets, and the user's data outlives it", async () => {
    const host = directoryWith({ "inner/kept": "kept" });
    const volumeMounts = [
      { name: "host", mountPath: "/data" },
      { name: "scratch", mountPath: "/data/inner" },
      { name: "host", mountPath: "/frozen", readOnly: true },
    ];
    const input = manifest(pod("web", { host: { hostPath: { path: host } }, scratch: {} }, { main: { volumeMounts } }));
    const script =
      "cd containers/default/web/main; echo new > data/new; ls data/inner; cat frozen/inner/kept; ! touch frozen/x 2>/dev/null";
    const { status, stdout, stderr } = await volumelet(["try", "-", "-o", "json", "--", "sh", "-ec", script], {
      input,
    });
    expect([status, stderr, JSON.parse(stdout).commandStatus]).toEqual([0, "kept", 0]);
    expect([list(host), read(host, "inner/kept"), trialRoots()]).toEqual([["inner", "new"], "kept", []]);
  });

  test("it starts from the build's bytecode, and from source where that does not fit this Node", async () => {
    const fits = `const cachedData = fs.readFileSync("dist/bundle-${process.version}-${process.arch}.cache");
      new vm.Script(fs.readFileSync("dist/bundle.js", "utf8"), { cachedData }).cachedDataRejected === false`;
    const node = async (...args) => (await run(process.execPath, args, { cwd: TOP })).stdout;
    expect([await node("-p", fits), await node("--no-opt", "-p", fits)]).toEqual(["true\n", "false\n"]);
    expect(await node("--no-opt", "dist/main.js", "try", "fixtures/quickstart")).toContain("Nothing is left");
  });

  test("a failing command, a problem and an interrupt all end in a teardown and status 1", async () => {
    expect((await volumelet(["try", QUICKSTART, "--", "false"])).status).toBe(1);
    expect(await volumelet(["try", "-"], { input: manifest(pod("web", { data: uses("absent") })) })).toMatchObject({
      status: 1,
      stdout: expect.stringContaining('claim "absent" not found'),
    });
    const mark = join(directoryWith(), "running");
    const trial = new Daemon(process.execPath, [
      MAIN,
      "try",
      QUICKSTART,
      "--",
      "sh",
      "-c",
      `touch ${mark}; exec sleep 600`,
    ]);
    await until(() => existsSync(mark));
    expect([await trial.stop("SIGINT"), trialRoots()]).toEqual([1, []]);
  });
});

suite("try with a driver", ["loop"], () => {
  test("it shows each call of a whole life, and deletes what it provisioned and nothing else", async ({ driver }) => {
    driver.addVolume("theirs");
    const { status, stdout } = await volumelet([
      "try",
      join(TOP, "fixtures/claims"),
      "--csi-endpoint",
      driver.socket,
      "--",
      "touch",
      "containers/default/app/main/data/file",
    ]);
    const life = [
      "Create",
      "ControllerPublish",
      "NodeStage",
      "NodePublish",
      "NodeUnpublish",
      "NodeUnstage",
      "ControllerUnpublish",
      "Delete",
    ];
    expect([status, driver.log, [...driver.volumes.keys()]], stdout).toEqual([0, life, ["theirs"]]);
    expect([...stdout.matchAll(/> loop\.csi\.test (\w+)Volume \S+: OK/g)].map(([, name]) => name)).toEqual(life);
  });
});

suite("with a runtime", ["containerd"], () => {
  test("--runonce brings the pods up, reports and leaves them running", async ({ makeNode, runtime }) => {
    const node = makeNode({ runtime });
    node.write("web", pod("web", { scratch: {} }));
    const good = await volumelet([...node.flags, "--runonce", "-o", "json"]);
    expect([good.status, JSON.parse(good.stdout).pods[0].state]).toEqual([0, "Running"]);
    const { id } = await runtime.running("web");

    node.write("bad", pod("bad", {}, { main: { image: "absent:1", imagePullPolicy: "Never" } }));
    const bad = await volumelet([...node.flags, "--runonce"]);
    expect([bad.status, (await runtime.running("web")).id]).toEqual([1, id]);
    expect(bad.stdout).toContain('image "absent:1" is not present with pull policy of Never');
  });

  test("try runs the containers too when it is given a runtime, and leaves nothing", async ({ runtime }) => {
    const input = manifest(
      configMap("c", { word: "tried" }),
      pod(
        "web",
        { c: { configMap: { name: "c" } } },
        { restartPolicy: "Never", main: { command: ["cat", "/c/word"] } },
      ),
    );
    const { status, stdout } = await volumelet(
      ["try", "-", "--resolv-conf=", "--container-runtime-endpoint", runtime.endpoint],
      { input },
    );
    expect(stdout).toMatch(/startPod +default\/web[\s\S]*Nothing is left/);
    expect([status, await runtime.sandboxes()]).toEqual([0, []]);
  });
});
