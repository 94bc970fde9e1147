import { expect, test } from "vitest";
import { podActions } from "../../agent/pods/containers/actions.ts";
import { podCgroup } from "../../agent/pods/containers/cgroups.ts";
import { containerHash } from "../../cri/labels.ts";
import { container, pod } from "../harness/objects.ts";

const sandbox = (attempt, more = {}) => ({
  id: `s${attempt}`,
  attempt,
  ready: true,
  hostNetwork: false,
  addresses: ["10.0.0.2"],
  ...more,
});
const up = [sandbox(0)];
const dead = [sandbox(0, { ready: false })];

/** `how` is a state, or an exit code. */
function ran(name, how, { crashes = 0, image, ...more } = {}) {
  const annotations = {
    "io.kubernetes.container.hash": containerHash({ ...container(name), ...(image && { image }) }),
    "volumelet/crashes": String(crashes),
  };
  const state = typeof how === "number" ? { state: "exited", exitCode: how } : { state: how, exitCode: 0 };
  return {
    id: `${name}${more.attempt ?? 0}`,
    name,
    sandboxId: "s0",
    attempt: 0,
    startedAt: 1000,
    finishedAt: 2000,
    annotations,
    ...state,
    ...more,
  };
}

const inits = { initContainers: [container("one"), container("two")] };
const sidecar = { initContainers: [container("side", undefined, { restartPolicy: "Always" })] };
const never = { restartPolicy: "Never" };
const onFailure = { restartPolicy: "OnFailure" };

test.for([
  ["a new pod", {}, [], [], "sandbox 0, start main 0"],
  ["all is running", {}, up, [ran("main", "running")], ""],
  ["a first exit restarts at once", {}, up, [ran("main", 0)], "start main 1"],
  ["a second waits 10 s", {}, up, [ran("main", 1, { crashes: 1 })], "start main 1 at 12000"],
  ["the wait doubles up to 300 s", {}, up, [ran("main", 1, { crashes: 9 })], "start main 1 at 302000"],
  ["a long run is forgiven", {}, up, [ran("main", 1, { crashes: 9, finishedAt: 700_000 })], "start main 1"],
  ["OnFailure after success", onFailure, up, [ran("main", 0)], "Succeeded"],
  ["OnFailure after failure", onFailure, up, [ran("main", 1)], "start main 1"],
  ["OnFailure after a kill that ended in 0", onFailure, up, [ran("main", 0, { killed: true })], "start main 1"],
  ["Never after failure", never, up, [ran("main", 1)], "Failed"],
  ["a changed image", {}, up, [ran("main", "running", { image: "old" })], "kill main, start main 1"],
  ["a failed probe", {}, up, [ran("main", "running", { sick: true })], "kill main"],
  ["an unknown state", {}, up, [ran("main", "unknown")], "kill main, start main 1"],
  ["created and never started", {}, up, [ran("main", "created")], "remove main0, start main 0"],
  [
    "old runs",
    {},
    up,
    [ran("main", "running", { attempt: 2 }), ran("main", 1, { attempt: 1 }), ran("main", 1)],
    "remove main0",
  ],
  ["a dead sandbox", {}, dead, [ran("main", "running")], "kill main, sandbox 1, start main 1"],
  ["a dead sandbox with Never", never, dead, [ran("main", "running")], "Failed"],
  ["a sandbox without an address", {}, [sandbox(0, { addresses: [] })], [], "sandbox 1, start main 0"],
  ["the first init container", inits, up, [], "start one 0"],
  ["waiting for it", inits, up, [ran("one", "running")], ""],
  ["the next", inits, up, [ran("one", 0)], "start two 0"],
  ["a failed one", inits, up, [ran("one", 1)], "start one 1"],
  ["a failed one with Never", { ...inits, ...never }, up, [ran("one", 1)], "Failed"],
  ["after the last, whose forerunner was collected", inits, up, [ran("two", 0)], "start main 0"],
  [
    "init containers again in a new sandbox",
    inits,
    dead,
    [ran("one", 0), ran("two", 0), ran("main", 1)],
    "sandbox 1, start one 1",
  ],
  ["a sidecar that has not started", sidecar, up, [ran("side", "running", { starting: true })], ""],
  ["a sidecar that has", sidecar, up, [ran("side", "running")], "start main 0"],
  [
    "a sidecar restarts even with Never",
    { ...sidecar, ...never },
    up,
    [ran("side", 0), ran("main", "running")],
    "start side 1",
  ],
  [
    "a sidecar does not keep a pod alive",
    { ...sidecar, ...never },
    up,
    [ran("side", "running"), ran("main", 0)],
    "Succeeded",
  ],
  [
    "an ephemeral container",
    { ephemeralContainers: [container("debug")] },
    up,
    [ran("main", "running")],
    "start debug 0",
  ],
  [
    "which runs only once",
    { ephemeralContainers: [container("debug")] },
    up,
    [ran("main", "running"), ran("debug", 1)],
    "",
  ],
])("%s", ([, spec, sandboxes, containers, expected]) => {
  const health = ({ starting, sick }) => ({ started: !starting, failure: sick && { probe: "liveness" } });
  const { kill, remove, createSandbox, start, ending } = podActions(
    pod("web", {}, spec),
    { sandboxes, containers },
    { health, wasKilled: ({ killed }) => killed, maxRestartPauseMs: 300_000 },
  );
  const words = [
    kill.map((it) => `kill ${it.container.name}`),
    remove.map(({ id }) => `remove ${id}`),
    createSandbox ? `sandbox ${createSandbox.attempt}` : [],
    start.map((it) => `start ${it.container.name} ${it.attempt}${it.notBefore ? ` at ${it.notBefore}` : ""}`),
    ending ?? [],
  ];
  expect(words.flat().join(", ")).toBe(expected);
});

test("a pod's cgroup has the kubelet's name with either driver", () => {
  expect(podCgroup("a-b", "Guaranteed", "cgroupfs", "/")).toBe("/kubepods/poda-b");
  expect(podCgroup("a-b", "Burstable", "systemd", "/")).toBe(
    "/kubepods.slice/kubepods-burstable.slice/kubepods-burstable-poda_b.slice",
  );
});
