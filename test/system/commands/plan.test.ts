import { existsSync } from "node:fs";
import { basename, join } from "node:path";
import fc from "fast-check";
import { expect } from "vitest";
import { DEFAULTS } from "../../../agent/config/settings.ts";
import { startAgent } from "../../../agent/node/agent.ts";
import { inspect } from "../../../agent/node/inspection/inspect.ts";
import { planFor } from "../../../agent/node/inspection/plan.ts";
import { settled } from "../../../agent/node/settle.ts";
import { silentLog } from "../../../lib/log.ts";
import { FakeSource } from "../../harness/fake-source.ts";
import { test } from "../../harness/fixtures.ts";
import { boundPair, configMap, manifest, persistentVolume, pod, secret, uses } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, mountsUnder, read, sh, volumelet } from "../../harness/util.ts";

/** An attachable volume type that only makes directories. It claims a type that has no plugin of its own. */
const attachable = (host) => ({
  name: "example.test/attachable",
  supports: (spec) => !!spec.persistent?.spec.fc,
  describe: ({ name }) => ({
    config: {},
    summary: name,
    shared: { id: name, attach: true, path: join(host.layout.plugins, name) },
  }),
  attach: async () => ({}),
  detach: async () => {},
  mountDevice: ({ path }) => host.makeDirectory(path),
  unmountDevice: ({ path }) => host.unmount(path),
  mount: ({ path }) => host.makeDirectory(path),
  unmount: ({ path }) => host.unmount(path),
});

function worlds() {
  const host = directoryWith();
  const disk = directoryWith();
  const sources = {
    disk: { emptyDir: {} },
    memory: { emptyDir: { medium: "Memory" } },
    host: { hostPath: { path: host } },
    config: { configMap: { name: "config" } },
    secret: { secret: { secretName: "secret", optional: true } },
    labels: { downwardAPI: { items: [{ path: "labels", fieldRef: { fieldPath: "metadata.labels" } }] } },
    local: uses("local"),
    again: uses("local"),
    attached: uses("attached"),
    unsupported: { gitRepo: { repository: "none" } },
  };
  const version = fc.option(fc.constantFrom("1", "2"), { freq: 4 });
  const aPod = fc.option(
    fc.record({ volumes: fc.subarray(Object.keys(sources), { maxLength: 5 }), label: fc.constantFrom("a", "b") }),
    { freq: 4 },
  );
  // Pods often stay as they were, so that edits and shared volumes are met as well as replacements.
  const step = fc.record({
    config: version,
    secret: version,
    pods: fc.tuple(...[0, 1, 2].map(() => fc.oneof(aPod, fc.constant("same")))),
  });
  return fc.array(step, { minLength: 2, maxLength: 4 }).map((steps) => {
    let last = [];
    return [...steps, { pods: [] }].map(({ config, secret: value, pods }) => {
      last = pods.map((it, index) => (it === "same" ? last[index] : it));
      const made = last.flatMap((it, index) =>
        it
          ? pod(`pod-${index}`, Object.fromEntries(it.volumes.map((name) => [name, sources[name]])), {
              metadata: { labels: { label: it.label } },
            })
          : [],
      );
      const pairs = [...boundPair("local", { local: { path: disk } }), ...boundPair("attached", { fc: {} })];
      return [
        ...(config ? [configMap("config", { config })] : []),
        ...(value ? [secret("secret", { value })] : []),
        ...pairs,
        ...made,
      ];
    });
  });
}

const labelOf = ({ op, podUid, volume }) => [op, podUid, volume].filter(Boolean).join(" ");

/** Throws unless the operations on each pod and on each shared volume come in an order in which they can run. */
function expectRunnableOrder(operations) {
  const orders = [
    [({ podUid }) => podUid, ["stopPod", "unmount", "removePodDir"]],
    [({ podUid }) => podUid, ["mount", "startPod"]],
    [({ plugin }) => plugin, ["attach", "mountDevice", "mount"]],
    [({ plugin }) => plugin, ["unmount", "unmountDevice", "detach"]],
  ];
  for (const [subjectOf, order] of orders) {
    for (const subject of new Set(operations.map(subjectOf))) {
      const ranks = operations
        .filter((it) => subjectOf(it) === subject && order.includes(it.op))
        .map(({ op }) => order.indexOf(op));
      expect(ranks).toEqual(ranks.toSorted());
    }
  }
}

async function planThenRun(steps, settings, seen) {
  const directory = directoryWith();
  const config = {
    ...DEFAULTS,
    rootDir: join(directory, "root"),
    podLogsDir: join(directory, "logs"),
    resolvConf: "",
    cgroupsPerQos: false,
    ...settings,
  };
  const source = new FakeSource();
  const plugins = (host) => [attachable(host)];
  const performed = [];
  const agent = await startAgent(config, {
    log: silentLog,
    sources: [source],
    plugins,
    onOperation: (it) => performed.push(it),
  });
  try {
    for (const objects of steps) {
      const { operations } = await inspect(config, new FakeSource(objects).update, planFor, { plugins });
      performed.length = 0;
      source.set(objects);
      await settled(agent, AbortSignal.timeout(30_000));
      expect(performed.map(labelOf).sort()).toEqual(operations.map(labelOf).sort());
      for (const list of [operations, performed]) expectRunnableOrder(list);
      for (const { op } of operations) seen.add(op);
    }
    expect(mountsUnder(config.rootDir)).toEqual([]);
  } finally {
    await agent.stop();
  }
}

const VOLUME_OPERATIONS = [
  "attach",
  "detach",
  "mount",
  "mountDevice",
  "refresh",
  "removePodDir",
  "unmount",
  "unmountDevice",
];

suite("the dry run", ["mounts"], () => {
  test("its operations are the ones that the real run then performs", async () => {
    const seen = new Set();
    await fc.assert(
      fc.asyncProperty(worlds(), (steps) => planThenRun(steps, { runtimeEndpoint: "none" }, seen)),
      { seed: 1, numRuns: 20 },
    );
    expect([...seen].sort()).toEqual(VOLUME_OPERATIONS);
  });

  test("it changes nothing, on a node with pods or without a root directory", async ({ node }) => {
    const made = join(node.directory, "made");
    await node.run(
      configMap("c", { a: "1" }),
      pod("old", { memory: { emptyDir: { medium: "Memory" } }, c: { configMap: { name: "c" } } }),
    );
    await node.stop();
    node.remove("old");
    node.write(
      "new",
      configMap("c", { a: "2" }),
      pod("new", { host: { hostPath: { path: made, type: "DirectoryOrCreate" } }, c: { configMap: { name: "c" } } }),
    );
    const picture = () => [
      sh('find "$1" -printf "%p %s %m %T@ %C@\\n" | sort', node.directory),
      read("/proc/self/mountinfo"),
    ];
    const before = picture();

    const plan = await volumelet(["run", "--dry-run", ...node.flags]);
    expect(plan.stdout).toMatch(/- unmount +memory .*DELETES DATA/);
    expect(plan.stdout).toContain("Plan: 2 to add, 0 to change, 3 to remove. 1 step deletes data.");
    const fresh = await volumelet(["plan", node.manifests, `--root-dir=${node.directory}/absent`]);
    expect([plan.status, fresh.status, picture(), existsSync(made)]).toEqual([0, 0, before, false]);
  });

  test("it names what this machine lacks, by file and line", async () => {
    const file = join(directoryWith(), "db.yaml");
    const input = manifest(
      persistentVolume("unused", { nfs: { server: "nas", path: "/" } }),
      pod("db", { data: { hostPath: { path: file, type: "File" } } }),
    );
    const { status, stdout } = await volumelet(["plan", "-", "-o", "json", `--root-dir=${file}`], { input });
    const [problem] = JSON.parse(stdout).problems;
    expect([status, problem]).toMatchObject([
      1,
      { reason: "HostPathTypeMismatch", pod: "default/db", volume: "data", file: "(standard input)" },
    ]);
    expect(input.split("\n")[problem.line]).toContain('"name": "data"');
    expect(problem.message).toContain(basename(file));
  });
});

suite("the dry run, with containers", ["containerd"], () => {
  test("its operations are the ones that the real run then performs", async ({ runtime }) => {
    const seen = new Set();
    await fc.assert(
      fc.asyncProperty(worlds(), (steps) => planThenRun(steps, { runtimeEndpoint: runtime.endpoint }, seen)),
      { seed: 2, numRuns: 4 },
    );
    expect([...seen]).toEqual(expect.arrayContaining(["startPod", "stopPod"]));
    expect(await runtime.sandboxes()).toEqual([]);
  });
});
