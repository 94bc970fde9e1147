import { setImmediate as turn } from "node:timers/promises";
import { expect, test } from "vitest";
import { shrink } from "../../agent/node/footprint.ts";
import { Limiter } from "../../lib/async/limiter.ts";
import { Turns } from "../../lib/async/turns.ts";
import { Pool } from "../../plugins/host/helpers/pool.ts";
import { shareOut } from "../../plugins/host/helpers/share-out.ts";

test("work that is shared out is all done once, by as many workers as are allowed", async () => {
  const done = [];
  let running = 0;
  let most = 0;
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
  const turns = new Turns();
  const log = [];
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

test("a job that runs out of patience goes without a slot, and frees none", async () => {
  const limiter = new Limiter(1);
  const log = [];
  let finish;
  const first = limiter.run(() => new Promise((resolve) => (finish = resolve)));
  const patient = limiter.run(async () => log.push("patient"));
  await limiter.run(async () => log.push("impatient"), undefined, 0, 1);
  await turn();
  expect(log).toEqual(["impatient"]);
  finish();
  await Promise.all([first, patient]);
  expect(log).toEqual(["impatient", "patient"]);
});

test("a task that cannot be sent to a helper fails alone", async () => {
  const pool = Pool.ofThreads();
  await expect(pool.run("kindOf", () => {})).rejects.toThrow("could not be given its task");
  expect(await pool.run("typeOf", "/")).toBe("directory");
  pool.close();
});

test("shrinking collects what nothing refers to", async () => {
  const garbage = new WeakRef({});
  await turn();
  await shrink();
  expect(garbage.deref()).toBeUndefined();
});
