import { expect, test } from "vitest";
import { Containers } from "../../agent/pods/containers/containers.ts";

const ORDER = { reason: "the pod has ended", since: 0, leaving: false };

/** A pod whose sandbox has stopped, and whose container is only created. Like containerd, it keeps one that is starting. */
function podWithCreatedContainer() {
  const sandboxes = [{ id: "s", name: "web", namespace: "default", ready: false, addresses: [] }];
  const run = { id: "c", sandboxId: "s", name: "main", state: "created", startedAt: 0, annotations: {} };
  const runtime = {
    starting: true,
    state: { sandboxes, containers: [run] },
    stateOf: () => runtime.state,
    observe: async () => runtime.state,
    whileStopping: (_uid, stop) => stop(),
    client: {
      async call(method) {
        if (method !== "RemoveContainer") return;
        if (runtime.starting) throw new Error("container is in starting state, can't be removed");
        runtime.state = { sandboxes, containers: [] };
      },
    },
  };
  const context = { machine: { addresses: [] }, config: { podLogsDir: "/logs" }, host: { removeIfEmpty() {} } };
  return { runtime, containers: new Containers(context, { runtime }, "u1", () => {}) };
}

test("a pod that has ended counts as alive until a start that may be under way is removed", async () => {
  const { runtime, containers } = podWithCreatedContainer();
  const stop = () => containers.stop(undefined, ORDER, new AbortController().signal);
  expect(containers.mayRun).toBe(true);
  await expect(stop()).rejects.toThrow("starting state");
  expect(containers.mayRun).toBe(true);
  runtime.starting = false;
  await stop();
  expect(containers.mayRun).toBe(false);
});
