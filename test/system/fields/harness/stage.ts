// Sets a scene up, and gives its cases the ways to look at it. Besides `about` and `cases`, a scene may have:
// - `before(stage)`: runs first, and may add to `stage.flags`, `stage.config` and `stage.objects`
// - `spec`, `main`, `volumes(stage)`, `objects`, `config`: what the cases need around them
// - `answers(stage)`: the calls that the recorder answers in containerd's place
// - `programs`: programs that only note their arguments, in place of the machine's
// - `prefix`: a command that the agent runs under
// - `container`: the init container that gets the values, in place of the main one
import { existsSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { beforeAll, describe, test } from "vitest";
import { Node } from "../../../harness/node.ts";
import { pod } from "../../../harness/objects.ts";
import { directoryWith, put, read, until } from "../../../harness/util.ts";
import { nameOf, place } from "./placement.ts";
import { startRecorder } from "./recorder.ts";

let serial = 0;

function once(make) {
  let made;
  return () => {
    made ??= make();
    return made;
  };
}

/** Everything is in the file, because a flag would override a case's value. */
function baseConfig(node, endpoint) {
  return {
    apiVersion: "kubelet.config.k8s.io/v1beta1",
    kind: "KubeletConfiguration",
    staticPodPath: node.manifests,
    volumePluginDir: node.drivers,
    containerRuntimeEndpoint: endpoint,
    podLogsDir: node.logs,
    cgroupRoot: `/${basename(tmpdir())}`,
    imageGCHighThresholdPercent: 100,
    healthzPort: 0,
    resolvConf: "",
  };
}

function standIn(node, programs) {
  const bin = join(node.directory, "bin");
  for (const name of programs) put(join(bin, name), `#!/bin/sh\necho "$*" >> ${bin}/${name}.calls\n`, 0o755);
  node.prefix = ["env", `PATH=${bin}:${process.env.PATH}`];
  return (name) => (existsSync(`${bin}/${name}.calls`) ? read(`${bin}/${name}.calls`).trim().split("\n") : []);
}

async function launch({ node, config, flags }) {
  const file = put(join(node.directory, "config.yaml"), JSON.stringify(config));
  node.flags = [`--root-dir=${node.root}`, `--config=${file}`, "--hostname-override=node-1", ...flags];
  node.launch();
  await until(() => !node.daemon.running || node.status(), { everyMs: 50 });
  if (node.daemon.child.exitCode) throw new Error(`the agent did not start: ${node.log}`);
}

function waysToLook({ node, recorder, runtime, podName, spec }) {
  const main = spec.containers[0].name;
  const request = (method, matches) => until(() => recorder.requests(method).find(matches));
  const sandbox = once(() => request("RunPodSandbox", ({ config }) => config.metadata.name === podName));
  const creation = once(() =>
    request("CreateContainer", (it) => it.sandboxConfig.metadata.name === podName && it.config.metadata.name === main),
  );
  const running = once(() => runtime.running(podName, main));
  return {
    sandbox,
    running,
    container: async () => (await creation()).config,
    report: (condition = () => true) => node.pod(podName, condition),
    async exec(script, name = main) {
      await running();
      return runtime.exec(podName, script, name);
    },
    /** What the runtime is asked for, without what tells any two pods or agents apart. */
    async asked() {
      const requests = [await sandbox(), (await creation()).config];
      const text = JSON.stringify(requests)
        .replaceAll(requests[0].config.metadata.uid, "UID")
        .replaceAll(podName, "POD")
        .replaceAll(node.directory, "NODE")
        .replace(/containers\/main\/\w+/, "TERMINATION_LOG");
      return JSON.parse(text);
    },
  };
}

/** `world` has the file's `runtime` or `cluster`, and takes the `nodes` that must be stopped afterwards. */
async function setUp(scene, world) {
  const { runtime } = world;
  const node = new Node();
  world.nodes.push(node);
  const podName = `scene-${++serial}`;
  const stage = { ...world, node, podName, scratch: directoryWith(), flags: [], objects: [...(scene.objects ?? [])] };
  if (runtime) stage.recorder = await startRecorder(runtime, scene.answers?.(stage));
  if (scene.programs) stage.callsOf = standIn(node, scene.programs);
  if (scene.prefix) node.prefix = scene.prefix;
  stage.config = { ...baseConfig(node, stage.recorder?.endpoint ?? "none"), ...scene.config };
  await scene.before?.(stage);

  const thePod = structuredClone(pod(podName, scene.volumes?.(stage), { main: scene.main, ...scene.spec }));
  stage.spec = thePod.spec;
  stage.subject = scene.container;
  for (const [key, { value, beside }] of Object.entries(scene.cases)) {
    if (value === undefined) continue;
    place(stage, key, structuredClone(typeof value === "function" ? await value(stage) : value), beside);
  }
  if (runtime) node.write(podName, stage.objects.flat(), thePod);
  await launch(stage);
  return { ...stage, ...waysToLook(stage), withoutCases: once(() => setUp({ ...scene, cases: {} }, world)) };
}

/** Declares a test for each case. Scenes run side by side, because most of their time is spent waiting. */
export function play(scenes, world) {
  for (const scene of scenes) {
    const cases = Object.entries(scene.cases).filter(([, { check }]) => check);
    if (cases.length === 0) continue;
    describe(scene.about, { concurrent: true }, () => {
      let stage;
      let failed = false;
      beforeAll(async () => {
        stage = await setUp(scene, world);
        return async () => {
          if (failed) console.log(stage.node.log.slice(-2000));
          await stage.node.stop("SIGKILL");
        };
      });
      for (const [key, { answer, check }] of cases) {
        test(`${key}: ${answer}`, { concurrent: false }, async ({ onTestFailed }) => {
          onTestFailed(() => {
            failed = true;
          });
          await check({ ...stage, name: nameOf(key) });
        });
      }
    });
  }
}
