import { describe, expect, test } from "vitest";
import { ObjectStore } from "../../agent/sources/store.ts";
import { ActualState } from "../../agent/volumes/actual-state.ts";
import { assembleVolumes } from "../../agent/volumes/assemble.ts";
import { refusal } from "../../lib/errors.ts";
import { silentLog } from "../../lib/log.ts";
import { Layout } from "../../plugins/host/layout.ts";
import { PluginRegistry } from "../../plugins/registry.ts";
import { REPLACED_TYPES } from "../../plugins/unsupported.ts";
import { FakeClock } from "../harness/fake-clock.ts";
import { unitOf } from "../harness/fake-source.ts";
import { boundPair, pod, uses } from "../harness/objects.ts";

const DISK = "example.test/disk/disk";

/** The real manager, with a plugin that records its calls and fails those in `faults`. */
function setUp({ attacher, volume = {}, metadata } = {}) {
  const calls = [];
  const faults = {};
  const clock = new FakeClock();
  const store = new ObjectStore();
  const call = (name) => async (ref, signal) => {
    calls.push(ref.podUid ? `${name} ${ref.podUid}` : name);
    await faults[name]?.(signal);
  };
  const plugin = {
    name: "example.test/disk",
    supports: (spec) => !!spec.persistent,
    describe: ({ name }) => ({ config: {}, summary: name, shared: { id: name, attach: true, path: "/device" } }),
    ...Object.fromEntries(
      ["attach", "attached", "mountDevice", "mount", "expand", "unmount", "unmountDevice", "detach"].map((name) => [
        name,
        call(name),
      ]),
    ),
  };
  const nothing = async () => {};
  const host = {
    layout: new Layout("/root"),
    log: silentLog,
    isMountPoint: async () => false,
    mountsWithin: async () => [],
    discard: nothing,
    abandon() {},
    takeNotes() {},
  };
  const node = { name: "node", labels: {}, addresses: [], allocatable: {} };
  const ledger = { saveMount: nothing, saveDevice: nothing };
  const {
    volumes: manager,
    volumeView: view,
    handshake,
  } = assembleVolumes({
    actual: new ActualState(),
    registry: new PluginRegistry([plugin]),
    ledger,
    host,
    objects: store,
    node,
    clock,
    attacher,
  });
  const setObjects = (unit) => store.apply("fake", { units: new Map([["objects", unit]]), coverage: "complete" });
  setObjects(unitOf("objects", boundPair("disk", { fc: {}, ...volume }, metadata)));
  manager.start();
  const add = (uid, volumes = { data: uses("disk") }, more = {}) => {
    const [{ object }] = unitOf("pod", [pod(uid, volumes, { metadata: { uid }, ...more })]).entries;
    manager.setPod(object);
    return object;
  };
  /** The calls since the last look. */
  const after = async (ms) => {
    await clock.advance(ms);
    return calls.splice(0);
  };
  return { manager, view, handshake, faults, add, after, setObjects };
}

const failing = (error) => () => Promise.reject(error);
const hanging = (signal) => new Promise((_, reject) => signal.addEventListener("abort", () => reject(signal.reason)));

describe("the life of a shared volume", () => {
  test("it is made ready once, mounted into each pod, and released after the last", async () => {
    const { manager, handshake, add, after } = setUp();
    for (const uid of ["a", "b"]) add(uid);
    expect(await after()).toEqual(["attach", "mountDevice", "mount a", "mount b"]);
    expect([
      handshake.volumeIsAttached(DISK),
      handshake.volumesInUse(),
      manager.mountedVolumes("a").get("data").path,
    ]).toEqual([true, [DISK], "/root/pods/a/volumes/example.test~disk/disk"]);

    manager.releasePod("a");
    expect(await after()).toEqual(["unmount a"]);
    manager.releasePod("b");
    const gone = manager.waitForUnmount("b", new AbortController().signal);
    expect(await after()).toEqual(["unmount b", "unmountDevice", "detach"]);
    expect([await gone, handshake.volumeIsAttached(DISK), handshake.volumesInUse()]).toEqual([undefined, false, []]);
  });

  test("a claim that a pod names twice is mounted once, under both names", async () => {
    const { manager, add, after } = setUp();
    add("a", { one: uses("disk"), two: uses("disk") });
    expect([await after(), [...manager.mountedVolumes("a").keys()]]).toEqual([
      ["attach", "mountDevice", "mount a"],
      ["one", "two"],
    ]);
  });

  test("a ReadWriteOncePod volume goes to one pod at a time", async () => {
    const { manager, view, add, after } = setUp({ volume: { accessModes: ["ReadWriteOncePod"] } });
    for (const uid of ["a", "b"]) add(uid);
    expect(await after()).toEqual(["attach", "mountDevice", "mount a"]);
    expect(view.report("b")[0].waitingFor).toContain("default/a");
    manager.releasePod("a");
    expect(await after()).toEqual(["unmount a", "mount b"]);
  });

  test("it grows once when its storage is larger than its claim says", async () => {
    const { add, after, setObjects } = setUp();
    for (const uid of ["a", "b"]) add(uid);
    await after();
    const unit = unitOf("objects", boundPair("disk", { fc: {}, capacity: { storage: "1Gi" } }));
    unit.entries[1].object.status = { phase: "Bound", capacity: { storage: "64Mi" } };
    setObjects(unit);
    expect(await after(60_000)).toEqual(["expand a"]);
  });

  test("with a controller it is reported in use, then attached, and only then mounted", async () => {
    const { manager, handshake, add, after } = setUp({ attacher: "controller" });
    add("a");
    handshake.setAttachedByController(new Map([[DISK, "/dev/x"]]));
    expect([await after(60_000), handshake.volumesInUse()]).toEqual([[], [DISK]]);
    handshake.markVolumesAsReportedInUse([DISK]);
    expect(await after()).toEqual(["attached", "mountDevice", "mount a"]);
    manager.releasePod("a");
    expect([await after(), handshake.volumesInUse()]).toEqual([["unmount a", "unmountDevice"], []]);
  });

  test("a deleted claim takes nothing from a pod", async () => {
    const { view, add, after, setObjects } = setUp();
    add("a");
    await after();
    setObjects(undefined);
    expect([await after(60_000), view.isReady("a"), view.report("a")[0].problem.reason]).toEqual([
      [],
      true,
      "ClaimNotFound",
    ]);
  });
});

describe("failures", () => {
  test("each operation backs off alone, and a wait that times out gives each real error", async () => {
    const { manager, faults, add, after } = setUp();
    faults.mountDevice = failing(new Error("the disk is on fire"));
    add("a", { data: uses("disk"), other: uses("absent") });
    expect([await after(), await after(499), await after(1), await after(999), await after(1)]).toEqual([
      ["attach", "mountDevice"],
      [],
      ["mountDevice"],
      [],
      ["mountDevice"],
    ]);
    await expect(manager.waitForAttachAndMount("a", AbortSignal.abort())).rejects.toThrow(
      'volumes not mounted: "data": the disk is on fire; "other": claim "absent" not found.',
    );
  });

  test("a call that timed out is undone, and one that had no effect is not", async () => {
    for (const [fault, teardown] of [
      [hanging, ["unmountDevice", "detach"]],
      [failing(refusal("No", "no")), ["detach"]],
    ]) {
      const { manager, faults, add, after } = setUp();
      faults.mountDevice = fault;
      add("a");
      await after();
      manager.releasePod("a");
      expect(await after(120_000)).toEqual(teardown);
    }
  });

  test("after an unstage that timed out, a new pod has the device mounted again first", async () => {
    const { manager, handshake, faults, add, after } = setUp();
    faults.unmountDevice = hanging;
    add("a");
    await after();
    manager.releasePod("a");
    await after();
    add("b");
    expect([await after(119_000), handshake.volumesInUse(), await after(1000)]).toEqual([
      [],
      [DISK],
      ["mountDevice", "mount b"],
    ]);
  });
});

test("a pod gets the groups of its volumes that it does not have anyway", () => {
  const { manager, add } = setUp({ metadata: { annotations: { "pv.beta.kubernetes.io/gid": "777" } } });
  expect(manager.extraGroups(add("a"))).toEqual([777]);
  expect(manager.extraGroups(add("b", undefined, { securityContext: { supplementalGroups: [777] } }))).toEqual([]);
});

test("the state is synced only when it is said to be", () => {
  const { manager, view } = setUp();
  expect(view.desired.synced).toBe(false);
  manager.markSynced();
  expect(view.desired.synced).toBe(true);
});

describe("the plugin registry", () => {
  const plugin = (name) => ({ name, supports: ({ inline }) => !!inline.nfs });
  test.for(["", "a/b/c", "../up", "a b", "a~b"])("it refuses the name %j", (name) =>
    expect(() => new PluginRegistry([plugin(name)])).toThrow("not a valid name"),
  );
  test("it refuses a name twice", () =>
    expect(() => new PluginRegistry([plugin("a/b"), plugin("a/b")])).toThrow("twice"));
  test("it refuses a spec that two plugins claim", () =>
    expect(() => new PluginRegistry([plugin("a"), plugin("b")]).forSpec({ inline: { nfs: {} } })).toThrow("a and b"));
  test.for(Object.entries(REPLACED_TYPES))("%s is named, with its successor %s", ([type, driver]) => {
    expect(() => new PluginRegistry([]).forSpec({ inline: { [type]: {} } })).toThrow(
      new RegExp(`${type} is not supported.*${driver ?? ""}`),
    );
  });
});
