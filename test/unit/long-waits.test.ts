import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { Readiness } from "../../agent/cluster/node/readiness.ts";
import { pause, realClock, withinMs } from "../../lib/async/clock.ts";
import { Bell } from "../../lib/async/signals.ts";

const DAY_MS = 86_400_000;

beforeEach(() => vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance"] }));
afterEach(() => vi.useRealTimers());

test.for([
  ["pause", (ms) => pause(ms, new AbortController().signal)],
  ["the clock", (ms) => new Promise((resolve) => realClock.after(ms, resolve))],
  ["withinMs", (ms) => withinMs(ms, new Promise(() => {}))],
  ["a bell", (ms) => new Bell().sleep(ms)],
])("%s waits for 292 days, which is 80 percent of a certificate's year", async ([, wait]) => {
  const done = vi.fn();
  void wait(292 * DAY_MS).then(done);
  await vi.advanceTimersByTimeAsync(292 * DAY_MS - 1);
  expect(done).not.toHaveBeenCalled();
  await vi.advanceTimersByTimeAsync(1);
  expect(done).toHaveBeenCalled();
});

test("a runtime's silence makes the node unready after 30 s, and its own word at once", async () => {
  let conditions;
  const call = async () => (conditions ? { status: { conditions } } : Promise.reject(new Error("no socket")));
  const readiness = new Readiness({ client: { call } });
  expect(await readiness.look()).toEqual({ is: "unknown" });
  conditions = [];
  expect(await readiness.look()).toEqual({ is: "ready" });
  conditions = undefined;
  for (const ms of [60_000, 29_999]) {
    vi.advanceTimersByTime(ms);
    expect(await readiness.look()).toEqual({ is: "ready" });
  }
  vi.advanceTimersByTime(1);
  expect(await readiness.look()).toEqual({ is: "unready", why: "container runtime is down: no socket" });
  conditions = [{ type: "NetworkReady", status: false, reason: "NetworkPluginNotReady", message: "no config" }];
  expect((await readiness.look()).why).toBe(
    "container runtime network not ready: NetworkReady=false reason:NetworkPluginNotReady message:no config",
  );
});
