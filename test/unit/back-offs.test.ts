import { expect, test } from "vitest";
import { BackOffs } from "../../agent/pods/containers/start/back-offs.ts";

const startAt = (notBefore) => ({ container: { name: "main" }, attempt: 2, crashes: 2, notBefore });

test("a start that has fallen due since the last decision sets an alarm", () => {
  expect(new BackOffs().alarm([startAt(1001)], 1000)).toBe(1001);
});

test("a start that was due at the last decision sets none, or a pod that waits for its volumes would spin", () => {
  expect(new BackOffs().alarm([startAt(1000)], 1000)).toBe(Number.POSITIVE_INFINITY);
});
