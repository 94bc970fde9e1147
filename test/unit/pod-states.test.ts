import { describe, expect, it } from "vitest";
import { ADMITTED } from "../../agent/pods/admission/verdicts.ts";
import { stepAfterStop } from "../../agent/pods/lifecycle/lifecycle.ts";
import {
  endedByDeletion,
  FOUND,
  isListed,
  isWanted,
  killOf,
  named,
  revived,
  stopBegun,
  unnamed,
} from "../../agent/pods/lifecycle/presence.ts";
import { stopOrderFor } from "../../agent/pods/lifecycle/stop-order.ts";
import { changeBetween, interrupts, keepsVolumesCurrent } from "../../agent/pods/lifecycle/updates.ts";

const podWith = (metadata = {}, container = {}) => ({
  metadata: { name: "web", namespace: "default", uid: "u", ...metadata },
  spec: { terminationGracePeriodSeconds: 30, containers: [{ name: "app", image: "app:1", ...container }] },
});
const pod = podWith();
const deletedPod = podWith({ deletionTimestamp: "2026-01-01T00:00:00Z", deletionGracePeriodSeconds: 5 });

const KILLED_AT = 100;
const LATER = 200;
const wanted = named(FOUND, pod, ADMITTED, 0);
const missing = unnamed(wanted, "unproven", KILLED_AT);
const removed = unnamed(wanted, "proven", KILLED_AT);
const deleted = named(wanted, deletedPod, ADMITTED, KILLED_AT);
const returning = named(removed, pod, ADMITTED, LATER);
const states = { wanted, missing, removed, deleted, returning };

const events = {
  named: (presence) => named(presence, pod, ADMITTED, LATER),
  deleted: (presence) => named(presence, deletedPod, ADMITTED, LATER),
  gone: (presence) => unnamed(presence, "proven", LATER),
  unseen: (presence) => unnamed(presence, "unproven", LATER),
  stopBegun: (presence) => stopBegun(presence, LATER),
  revived,
};

describe("a pod's presence", () => {
  it.each([
    // from, and then the state after each of the events above
    ["wanted", "wanted", "deleted", "removed", "missing", "wanted", "wanted"],
    ["missing", "wanted", "deleted", "missing", "missing", "removed", "missing"],
    ["removed", "returning", "deleted", "removed", "removed", "removed", "removed"],
    ["deleted", "returning", "deleted", "removed", "removed", "deleted", "deleted"],
    ["returning", "returning", "deleted", "removed", "removed", "returning", "wanted"],
  ])("has its ways out of %s", (from, ...to) => {
    expect(states[from].is).toBe(from);
    expect(Object.values(events).map((event) => event(states[from]).is)).toEqual(to);
  });

  it("tells which pods are wanted, and which a source names", () => {
    const namesOf = (holds) => Object.keys(states).filter((name) => holds(states[name]));
    expect(namesOf(isWanted)).toEqual(["wanted", "returning"]);
    expect(namesOf(isListed)).toEqual(["wanted", "deleted", "returning"]);
  });

  it("lets no later update undo a kill, or start its grace period again", () => {
    const updates = [events.named, events.deleted, events.gone, events.unseen, events.stopBegun];
    let reached = [removed, deleted];
    for (let depth = 0; depth < 4; depth++) {
      reached = reached.flatMap((presence) => updates.map((update) => update(presence)));
      for (const presence of reached) expect(killOf(presence)).toEqual({ since: KILLED_AT });
    }
  });

  it("does not kill a pod that was missing for a while", () => {
    expect(events.named(missing)).toEqual(wanted);
  });

  it("keeps the last spec of a pod that has left, and has none for an orphan", () => {
    expect(missing.pod).toBe(pod);
    expect(events.gone(deleted).pod).toBe(deletedPod);
    expect(events.stopBegun(FOUND)).toEqual({ is: "removed", kill: { since: LATER } });
  });

  it("keeps the last phase of a deleted pod until it starts afresh", () => {
    const ending = { phase: "Failed" };
    const back = events.named(events.gone(endedByDeletion(deleted, ending)));
    expect(killOf(back)).toEqual({ since: KILLED_AT, ending });
    expect(revived(back)).toEqual(wanted);
    expect(endedByDeletion(wanted, ending)).toBe(wanted);
  });
});

describe("an update", () => {
  const withSpec = (spec) => named(wanted, spec, ADMITTED, LATER);
  const hastened = withSpec(podWith({ ...deletedPod.metadata, deletionGracePeriodSeconds: 0 }));

  it.each([
    ["the same spec", wanted, withSpec(podWith()), []],
    ["new resources", wanted, withSpec(podWith({}, { resources: { limits: { cpu: "1" } } })), []],
    ["a new image", wanted, withSpec(podWith({}, { image: "app:2" })), ["syncing"]],
    ["a removal", wanted, removed, ["syncing"]],
    ["a return", removed, returning, ["syncing"]],
    ["a shorter grace period", deleted, hastened, ["syncing", "stopping"]],
  ])("that brings %s interrupts only what it makes pointless", (_, before, after, expected) => {
    const change = changeBetween(before, after);
    expect(["syncing", "stopping"].filter((activity) => interrupts(change, activity))).toEqual(expected);
  });

  it.each([
    ["a new pod", { wanted: true }, true],
    ["a pod that is back after its volumes were released", { wanted: true, released: true }, true],
    ["a pod that is being stopped", { hasDirectory: true }, true],
    ["a pod that has been stopped", { hasDirectory: true, released: true }, false],
    ["a deleted pod that was never here", {}, false],
    ["an ended pod that has mounts", { wanted: true, ended: true, hasMounts: true }, true],
    ["an ended pod that has none", { wanted: true, ended: true }, false],
    ["an ended pod that is being unmounted", { wanted: true, ended: true, hasMounts: true, released: true }, false],
  ])("of %s reaches the volume manager only if it needs volumes", (_, facts, expected) => {
    expect(!!keepsVolumesCurrent(facts)).toBe(expected);
  });
});

describe("a stop", () => {
  it("counts the grace period from the kill", () => {
    expect(stopOrderFor(returning, undefined, LATER)).toMatchObject({
      since: KILLED_AT,
      graceSeconds: 30,
      leaving: true,
    });
    expect(stopOrderFor(deleted, undefined, LATER)).toMatchObject({ since: KILLED_AT, graceSeconds: 5, leaving: true });
  });

  it("gives an evicted pod no grace, and does not remove it", () => {
    const order = stopOrderFor(wanted, { phase: "Failed", reason: "Evicted" }, LATER);
    expect(order).toMatchObject({ since: LATER, graceSeconds: 0, leaving: false });
  });

  it.each([
    ["it is surely over", {}, "releaseVolumesFirst"],
    ["it left while it was stopped for having ended", { leaving: false }, "releaseVolumesFirst"],
    ["a start is in doubt", { hasDoubtfulStart: true }, "removeSandboxes"],
    ["its absence is no longer proven", { unproven: "absence" }, "removeSandboxes"],
    ["it has come back", { wanted: true }, "removeSandboxes"],
    ["its volumes are released already", { volumes: "released" }, "removeSandboxes"],
    ["it has merely ended", { leaving: false, wanted: true }, "keepSandboxes"],
  ])("is finished as it must be when %s", (_, facts, expected) => {
    const stopped = { leaving: true, wanted: false, hasDoubtfulStart: false, volumes: "ready" };
    expect(stepAfterStop({ ...stopped, ...facts })).toBe(expected);
  });
});
