import { existsSync, mkdirSync, statSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../harness/fixtures.ts";
import { boundPair, manifest, pod, uses } from "../harness/objects.ts";
import { suite } from "../harness/suite.ts";
import { TOP } from "../harness/tools.ts";
import { Daemon, directoryWith, list, MAIN, put, read, run, sh, until, volumelet } from "../harness/util.ts";

const QUICKSTART = join(TOP, "fixtures/quickstart");
const trialRoots = () => list(tmpdir()).filter((name) => name.startsWith("volumelet-"));

suite("the root directory", ["mounts"], () => {
  test("it is 0750, a shared mount, and locked", async ({ makeNode }) => {
    const node = makeNode();
    sh('mount --bind "$1" "$1"; mount --make-private "$1"', node.directory);
    await node.start();
    expect([statSync(node.root).mode & 0o777, sh('findmnt -n -o PROPAGATION "$1"', node.root)]).toEqual([
      0o750,
      "shared",
    ]);

    const second = await volumelet(node.flags);
    expect([second.status, second.stderr]).toEqual([
      1,
      expect.stringContaining(`locked by another volumelet, process ${node.daemon.child.pid}`),
    ]);
    await node.restart();
    expect(sh('findmnt -n "$1" | wc -l', node.root)).toBe("1");
  });

  test("a live kubelet's is refused, and not touched", async ({ makeNode }) => {
    const node = makeNode();
    mkdirSync(join(node.root, "pod-resources"), { recursive: true });
    const kubelet = createServer().listen(join(node.root, "pod-resources/kubelet.sock"));
    const { status, stderr } = await volumelet([...node.flags, "--take-over"]);
    expect([status, stderr, list(node.root)]).toEqual([
      1,
      expect.stringContaining("a kubelet is using"),
      ["pod-resources"],
    ]);
    kubelet.close();
  });

  test("a kubelet's pods are removed only with --take-over", async ({ makeNode }) => {
    const node = makeNode();
    const file = put(join(node.root, "pods/1234/volumes/kubernetes.io~empty-dir/data/file"), "theirs");
    const { status, stderr } = await volumelet(node.flags);
    expect([status, stderr, read(file)]).toEqual([1, expect.stringMatching(/volumelet plan.*--take-over/), "theirs"]);
    expect((await node.plan()).operations).toMatchObject([
      { op: "unmount", volume: "data", deletesData: true },
      { op: "removePodDir", pod: "1234" },
    ]);

    await node.start("--take-over");
    await node.clean();
  });
});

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

suite("without root", ["root"], () => {
  /** Runs the command as nobody, on copies in a place that nobody can read. */
  function asNobody(args, script = "") {
    const setUp = `mount -t tmpfs -o mode=1777 tmpfs /mnt; mkdir /mnt/top; mount --bind "$1" /mnt/top; touch /mnt/node; mount --bind "$2" /mnt/node; shift 2; cd /mnt/top; ${script}`;
    const user = "TMPDIR=/mnt exec setpriv --reuid=65534 --regid=65534 --clear-groups /mnt/node dist/main.js";
    return run("unshare", ["--mount", "sh", "-ec", `${setUp}\n${user} "$@"`, "sh", TOP, process.execPath, ...args]);
  }

  test("try mounts for real, and plan says what it cannot see", async ({ node }) => {
    expect(await asNobody(["try", "fixtures/quickstart"])).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(/tmpfs[\s\S]*Nothing is left/),
    });
    expect(await asNobody(["plan", "fixtures/quickstart", `--root-dir=${node.root}`])).toMatchObject({
      status: 0,
      stdout: expect.stringContaining("only root may read"),
    });
  });

  test("run and status say that they need root", async ({ node }) => {
    for (const args of [node.flags, ["status", `--root-dir=${node.root}`]]) {
      expect(await asNobody(args)).toMatchObject({
        status: 1,
        stderr: expect.stringMatching(/^volumelet: [^\n]*needs root[^\n]*\n$/),
      });
    }
  });

  test("where user namespaces are off, try says what to do", async () => {
    const refusing = 'mount --bind /bin/false "$(command -v unshare)"';
    expect(await asNobody(["try", "fixtures/quickstart"], refusing)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("sysctl"),
    });
  });
});
