import fc from "fast-check";
import { FAILURES, POD_COUNT, World } from "./world.ts";

const aPod = fc.nat(POD_COUNT - 1);
const event = (weight, name, ...args) => ({ weight, arbitrary: fc.tuple(fc.constant(name), ...args) });
const events = fc.oneof(
  event(8, "answer", fc.nat(3), fc.constant("ok")),
  event(4, "answer", fc.nat(3), fc.constantFrom(...Object.keys(FAILURES))),
  event(4, "setWanted", aPod, fc.constant(true)),
  event(4, "remove", aPod),
  event(1, "setWanted", aPod, fc.constant(false)),
  event(1, "endContainers", aPod),
  event(2, "wait", fc.constantFrom(600, 5000, 130_000)),
  event(3, "handshake", fc.constantFrom(["report"], ["control"], ["control", "report"])),
  event(1, "crash", fc.record({ callsTakeEffect: fc.boolean(), reboot: fc.boolean() })),
  event(2, "readSources"),
  event(1, "disk", fc.constantFrom(false, false, true)),
);

async function play(clustered, history) {
  const world = new World(clustered);
  for (const [name, ...args] of history) {
    if (name === "disk") world.diskFull = args[0];
    else if (name === "handshake") for (const part of args[0]) world[part]();
    else if (name === "remove") world.remove(args[0]);
    else if (name !== "wait") world[name](...args);
    await world.settle(name === "wait" ? args[0] : 0);
    if (world.violations.length > 0) break;
  }
  if (world.violations.length === 0) await world.converge();
  if (world.violations.length > 0) throw new Error(world.violations[0]);
}

/** Plays seeded histories. Resolves with the first rule that one breaks, and that history shrunk. */
export async function simulate({ seed, runs }) {
  const property = fc.asyncProperty(fc.boolean(), fc.array(events, { maxLength: 60, size: "max" }), play);
  const { failed, errorInstance, counterexample, numRuns } = await fc.check(property, { seed, numRuns: runs });
  if (!failed) return undefined;
  const [clustered, history] = counterexample;
  const lines = history.map(([name, ...args]) => `  ${name} ${args.map((it) => JSON.stringify(it)).join(" ")}`);
  const heading = `seed ${seed}, history ${numRuns}, ${clustered ? "in a cluster" : "standalone"}: broke "${errorInstance.message}"`;
  return { rule: errorInstance.message, report: [heading, ...lines].join("\n") };
}
