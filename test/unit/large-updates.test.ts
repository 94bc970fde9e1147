import { setImmediate as breathe } from "node:timers/promises";
import { expect, test } from "vitest";
import { LastGood } from "../../agent/sources/manifests/last-good.ts";
import { ObjectStore } from "../../agent/sources/store.ts";
import { inTurns } from "../../agent/sources/turns.ts";

const COUNT = 50_000;

function unitOf(file, value, count = COUNT) {
  const entries = Array.from({ length: count }, (_, index) => ({
    kind: "ConfigMap",
    object: { metadata: { name: `map-${index}`, namespace: "default" }, data: { value } },
    origin: { file, line: index + 1 },
  }));
  return { entries, problems: [], notes: [] };
}

const updateOf = (file, unit) => ({ units: new Map([[file, unit]]), coverage: "complete" });
const valueIn = (store, index) => store.get("ConfigMap", `map-${index}`, "default")?.data.value;

/** What `look` gives at each turn that the rest of the agent gets before `work` ends. */
async function seenDuring(work, look) {
  let ended = false;
  void work.finally(() => {
    ended = true;
  });
  const seen = [];
  for (await breathe(); !ended; await breathe()) seen.push(look());
  return seen;
}

test("a large update leaves turns to others, who see none of it until they see all", async () => {
  const store = new ObjectStore();
  const look = () => `${valueIn(store, 0)} ${valueIn(store, COUNT - 1)} ${store.problems().length}`;
  for (const value of ["first", "second", undefined]) {
    const before = look();
    const seen = await seenDuring(store.applyInTurns("files", updateOf("a", value && unitOf("a", value))), look);
    expect(new Set(seen)).toEqual(new Set([before]));
    expect(look()).toBe(`${value} ${value} 0`);
  }
});

test.for(["apply", "applyInTurns"])("an update by %s does not overtake one that is under way", async (method) => {
  const store = new ObjectStore();
  const large = store.applyInTurns("files", updateOf("a", unitOf("a", "older")));
  await store[method]("url", updateOf("b", unitOf("b", "newer", 1)));
  await large;
  expect(valueIn(store, 0)).toBe("older");
  expect(store.problems()).toMatchObject([{ reason: "DuplicateObject", file: "b" }]);
  store.apply("files", updateOf("a", undefined));
  expect(valueIn(store, 0)).toBe("newer");
  expect(store.problems()).toEqual([]);
});

test("more objects than a call takes arguments can arrive together", () => {
  const store = new ObjectStore();
  store.apply("files", updateOf("a", unitOf("a", "value", 3 * COUNT)));
  expect(valueIn(store, 3 * COUNT - 1)).toBe("value");
});

test("a large file's objects are held when it is renamed with a typo, and others get turns meanwhile", async () => {
  const { entries } = unitOf("a", "value");
  const lastGood = new LastGood(new Map([["a", entries]]));
  const text = entries.map(({ object }) => `name: ${object.metadata.name}`).join("\n");
  const broken = { entries: [], problems: [{ reason: "InvalidYaml" }], notes: [], text };
  const readings = new Map().set("a", undefined).set("b", broken);
  const updated = inTurns(lastGood.updating(readings));
  expect(await seenDuring(updated, () => "a turn")).toContain("a turn");
  expect((await updated).get("a").entries).toHaveLength(COUNT);
});
