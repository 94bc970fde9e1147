import { expect, test } from "vitest";
import { RECOVERY_PATIENCE_MS, treatDeadMount } from "../../agent/volumes/health/dead-mount.ts";

const plain = { volumeMounts: [{ name: "data" }] };
const follower = { volumeMounts: [{ name: "data", mountPropagation: "HostToContainer" }] };
const stranger = { volumeMounts: [{ name: "other", mountPropagation: "HostToContainer" }] };

test.for([
  ["nothing runs on it", { running: [stranger] }, "replace"],
  ["the runtime has not been asked", { running: "unknown" }, "leave"],
  ["a container runs on it, however long", { running: [plain], deadForMs: RECOVERY_PATIENCE_MS }, "leave"],
  ["a container starts that does not use it", { running: [follower], starting: stranger }, "leave"],
  ["one starts on it, and no recovery could reach the other", { running: [plain], starting: plain }, "replace"],
  ["one starts on it, and a recovery could", { running: [follower], starting: plain }, "wait"],
  ["no recovery has come", { running: [follower], starting: plain, deadForMs: RECOVERY_PATIENCE_MS }, "replace"],
])("a dead mount: %s", ([, facts, treatment]) => {
  expect(treatDeadMount({ names: ["data"], deadForMs: 0, ...facts })).toBe(treatment);
});
