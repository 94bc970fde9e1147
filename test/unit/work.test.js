import { setImmediate as turn } from "node:timers/promises";
import { expect, test } from "vitest";
import { shrink } from "../../agent/footprint.ts";
import { shareOut } from "../../plugins/host/share-out.ts";
import { Turns } from "../../plugins/turns.ts";

test("work that is shared out is all done once, by as many workers as are allowed", async () => {
  const done = [];
  let [running, most] = [0, 0];
  await shareOut([1], 3, async ([first, ...rest]) => {
    most = Math.max(most, ++running);
    await turn();
    running--;
    done.push(first);
    return [...rest, ...(first < 64 ? [2 * first, 2 * first + 1] : [])];
  });
  expect([done.sort((a, b) => a - b), most]).toEqual([Array.from({ length: 127 }, (_, index) => index + 1), 3]);
});

test("a failure in shared work is thrown when the other workers have ended, and none begins after it", async () => {
  const log = [];
  const work = async ([item]) => {
    if (item === "bad") throw new Error("it failed");
    await turn();
    log.push(item);
    return ["later"];
  };
  await expect(shareOut(["slow", "bad"], 2, work)).rejects.toThrow("it failed");
  expect(log).toEqual(["slow"]);
});

test("jobs of one key take turns, after a failure too, and hold up no other key", async () => {
  const [turns, log] = [new Turns(), []];
  const fail = async () => {
    await turn();
    log.push("first");
    throw new Error("it failed");
  };
  await Promise.allSettled([
    turns.take("a", fail),
    turns.take("a", async () => log.push("second")),
    turns.take("b", async () => log.push("other")),
  ]);
  expect(log).toEqual(["other", "first", "second"]);
});

test("shrinking collects what nothing refers to", async () => {
  const garbage = new WeakRef({});
  await turn();
  await shrink();
  expect(garbage.deref()).toBeUndefined();
});
