// The real volume manager and the CSI plugin's node calls on a fake clock, in a model of a node that knows what is
// really attached, staged and published.
import { ObjectStore } from "../../agent/sources/store.ts";
import { assembleVolumes } from "../../agent/volumes/assemble.ts";
import { mountKey } from "../../agent/volumes/desired-state.ts";
import { rebuild } from "../../agent/volumes/recovery/reconstruction.ts";
import { silentLog } from "../../lib/log.ts";
import { CsiError } from "../../plugins/csi/driver.ts";
import { NodeCalls } from "../../plugins/csi/node.ts";
import { CsiPaths } from "../../plugins/csi/paths.ts";
import { Layout } from "../../plugins/host/layout.ts";
import { PluginRegistry } from "../../plugins/registry.ts";
import { FakeClock } from "../harness/fake-clock.ts";
import { unitOf } from "../harness/fake-source.ts";
import { boundPair, pod, uses } from "../harness/objects.ts";
import { Disk } from "./disk.ts";

const PLUGIN = "sim.test/disk";
const VOLUMES = ["x", "y"];
const USES = [["x"], ["x"], ["x", "y"], ["y"]];
const CLAIMS = unitOf(
  "claims",
  VOLUMES.flatMap((name) => boundPair(name, { fc: {} })),
);
const PODS = USES.map(
  (names, index) =>
    unitOf("pod", [
      pod(`p${index}`, Object.fromEntries(names.map((it) => [it, uses(it)])), { metadata: { uid: `p${index}` } }),
    ]).entries[0].object,
);
export const POD_COUNT = PODS.length;

const layout = new Layout("/root");
const stagingOf = (name) => `/staged/${name}/globalmount`;
const targetOf = (podUid, name) => `${layout.volume({ podUid, name, plugin: PLUGIN })}/mount`;
/** The driver mounts x below its staging path and keeps a file there, as ceph-csi does. y has a submount. */
const stagedMountOf = (name) => (name === "x" ? `${stagingOf(name)}/disk` : stagingOf(name));
const stateFilesOf = (name) => (name === "x" ? [`${stagingOf(name)}/state`] : []);
const withSubmounts = (name, path) => (name === "y" ? [path, `${path}/sub`] : [path]);
/** Each way in which a call can fail: the driver's answer, and whether the work was done. */
export const FAILURES = {
  "lost after": { status: "DEADLINE_EXCEEDED", done: true },
  "lost before": { status: "DEADLINE_EXCEEDED", done: false },
  "failed after": { status: "INTERNAL", done: true },
  "failed before": { status: "INTERNAL", done: false },
  refused: { status: "INVALID_ARGUMENT", done: false },
};
const VERBS = {
  NodeStageVolume: "mountDevice",
  NodePublishVolume: "mount",
  NodeUnpublishVolume: "unmount",
  NodeUnstageVolume: "unmountDevice",
};
const toggle = (set, item, on) => (on ? set.add(item) : set.delete(item));

export class World {
  clock = new FakeClock();
  violations = [];
  /** The truth. `mounts` has the paths that are staged or published. */
  attached = new Set();
  disk = new Disk(() => this.#check(false, "the agent takes away nothing that a driver still wants"));
  mounts = this.disk.mounts;
  running = new Set();
  wanted = new Set();
  /** What the API server has in `volumesInUse`. */
  reported = [];
  /** The calls that the driver has been sent and has not answered. */
  calls = [];
  records = { mounts: new Map(), devices: new Map() };
  diskFull = false;
  boot = 0;
  #steps = 0;

  constructor(clustered) {
    this.clustered = clustered;
    this.#startAgent();
    this.readSources();
  }

  #check(holds, rule) {
    if (!holds) this.violations.push(rule);
  }

  /** An agent that loops without waiting for anything would hang the simulation. */
  #spins() {
    this.#check(++this.#steps < 2000, "the agent comes to rest");
    return this.#steps >= 2000;
  }

  #published = (name) => PODS.some(({ metadata }) => this.mounts.has(targetOf(metadata.uid, name)));

  #setStaged(name, on) {
    for (const path of withSubmounts(name, stagedMountOf(name))) toggle(this.mounts, path, on);
    for (const path of stateFilesOf(name)) toggle(this.disk.files, path, on);
  }

  #setPublished(name, target, on) {
    for (const path of withSubmounts(name, target)) toggle(this.mounts, path, on);
    toggle(this.disk.files, target, on);
  }

  /** Each verb with the rule that it must keep, and its effect. */
  #verbs = {
    attach: ({ name }) => [true, "", () => this.attached.add(name)],
    attached: () => [true, "", () => {}],
    mountDevice: ({ name }) => [this.attached.has(name), "no stage without attach", () => this.#setStaged(name, true)],
    mount: ({ name, path }) => [
      this.mounts.has(stagedMountOf(name)),
      "no publish without stage",
      () => this.#setPublished(name, path, true),
    ],
    unmount: ({ name, podUid, path }) => [
      !this.running.has(podUid),
      "no teardown under a running container",
      () => this.#setPublished(name, path, false),
    ],
    unmountDevice: ({ name }) => [
      !this.#published(name),
      "no unstage while published",
      () => this.#setStaged(name, false),
    ],
    detach: ({ name }) => [
      !this.mounts.has(stagedMountOf(name)),
      "no detach while staged or uncertain",
      () => this.attached.delete(name),
    ],
  };

  #startAgent() {
    const life = { over: false };
    this.life = life;
    // What a killed agent would have done next never happens.
    const whileAlive =
      (work) =>
      (...args) =>
        life.over || this.#spins() ? new Promise(() => {}) : Promise.resolve().then(() => work(...args));
    const send = (verb) =>
      whileAlive((ref, ...rest) => {
        const [allowed, rule, effect] = this.#verbs[verb](ref);
        this.#check(allowed, rule);
        const clash = this.calls.some(
          (call) => call.name === ref.name && (!call.podUid || !ref.podUid || call.podUid === ref.podUid),
        );
        this.#check(!clash, "no two conflicting operations at once");
        return new Promise((resolve, reject) => {
          const call = { name: ref.name, podUid: ref.podUid, effect, resolve, reject };
          this.calls.push(call);
          rest
            .at(-1)
            .addEventListener(
              "abort",
              () => this.calls.includes(call) && this.answer(this.calls.indexOf(call), "lost after"),
            );
        });
      });
    const methods = Object.entries(this.disk.host).map(([name, method]) => [name, whileAlive(method)]);
    const host = { layout, log: silentLog, abandon() {}, takeNotes() {}, ...Object.fromEntries(methods) };
    const drivers = {
      node: (_driver, signal) => ({
        info: { can: new Set(["STAGE_UNSTAGE_VOLUME"]) },
        call: (method, { volumeId: name, targetPath: path }) =>
          send(VERBS[method])({ name, path, podUid: path?.split("/")[3] }, signal),
      }),
    };
    const node = new NodeCalls(host, drivers, new CsiPaths(layout), "node");
    const plugin = {
      name: PLUGIN,
      supports: () => true,
      describe: ({ name }, { metadata }) => ({
        config: { driver: PLUGIN, id: name, accessMode: "ReadWriteOnce", mountFlags: [], secrets: {} },
        handle: { driver: PLUGIN, id: name },
        summary: name,
        shared: { id: name, attach: true, path: stagingOf(name) },
        path: targetOf(metadata.uid, name),
      }),
      attach: send("attach"),
      attached: send("attached"),
      detach: send("detach"),
      mountDevice: (request, signal) => node.stage(request, signal),
      mount: (request, signal) => node.publish(request, {}, signal),
      unmount: (ref, signal) => node.unpublish(ref, signal),
      unmountDevice: (ref, signal) => node.unstage(ref, signal),
    };
    const boot = String(this.boot);
    const save = (records, key, value) => {
      if (value && this.diskFull) throw new Error("no space left on device");
      if (value) records.set(key, { ...value, boot });
      else records.delete(key);
    };
    const ledger = {
      saveMount: whileAlive((place, mount) => save(this.records.mounts, mountKey(place), mount)),
      saveDevice: whileAlive((volume, device) => save(this.records.devices, volume, device)),
    };
    const findings = {
      mounts: [...this.records.mounts.values()],
      devices: [...this.records.devices.values()],
      unrecorded: [],
      unrecordedDevices: [],
    };
    this.store = new ObjectStore();
    const { volumes, volumeView, handshake } = assembleVolumes({
      ...{
        ledger,
        // The search for mounts elsewhere would read this machine's own mount table.
        host: { ...host, mountsWithin: whileAlive(() => []) },
        objects: this.store,
        clock: this.clock,
        node: { name: "node", labels: {} },
        registry: new PluginRegistry([plugin]),
      },
      actual: rebuild(findings, (path) => this.mounts.has(path), boot),
      attacher: this.clustered ? "controller" : undefined,
    });
    this.manager = volumes;
    this.view = volumeView;
    this.handshake = handshake;
    this.manager.start();
  }

  // What can happen

  readSources() {
    if (this.view.desired.synced) return;
    this.store.apply("fake", { units: new Map([["claims", CLAIMS]]), coverage: "complete" });
    for (const it of PODS) if (this.wanted.has(it.metadata.uid)) this.manager.setPod(it);
    this.manager.markSynced();
  }

  setWanted(index, wanted) {
    toggle(this.wanted, `p${index}`, wanted);
    if (wanted && this.view.desired.synced) this.manager.setPod(PODS[index]);
  }

  /** The pod goes, and its containers end at once. */
  remove(index) {
    this.setWanted(index, false);
    this.endContainers(index);
  }

  endContainers(index) {
    if (!this.wanted.has(`p${index}`)) this.running.delete(`p${index}`);
  }

  /** `outcome` is "ok", or one of the `FAILURES`. */
  answer(index, outcome) {
    const [call] = this.calls.splice(index % Math.max(this.calls.length, 1), 1);
    const failure = FAILURES[outcome];
    if (!failure || failure.done) call?.effect();
    if (failure) call?.reject(new CsiError(PLUGIN, "Call", failure.status, outcome));
    else call?.resolve();
  }

  crash({ callsTakeEffect, reboot }) {
    this.life.over = true;
    for (const call of this.calls.splice(0)) if (callsTakeEffect) call.effect();
    if (reboot) {
      this.boot++;
      this.mounts.clear();
      this.running.clear();
    }
    this.#startAgent();
  }

  /** The node reports its volumes in use, and learns from the answer which are attached. */
  report() {
    if (!this.clustered) return;
    this.reported = [
      ...new Set([...this.handshake.volumesInUse(), ...(this.handshake.knowsAllVolumes ? [] : this.reported)]),
    ];
    this.handshake.setAttachedByController(new Map([...this.attached].map((name) => [`${PLUGIN}/${name}`, ""])));
    this.handshake.markVolumesAsReportedInUse(this.reported);
  }

  /** The attach/detach controller takes a turn. */
  control() {
    for (const name of this.clustered ? VOLUMES : []) {
      const needed = USES.some((names, index) => names.includes(name) && this.wanted.has(`p${index}`));
      if (needed || !this.reported.includes(`${PLUGIN}/${name}`)) toggle(this.attached, name, needed);
    }
  }

  /** Lets time pass and the pod workers act, and checks the rules that hold at every moment. */
  async settle(ms = 0) {
    this.#steps = 0;
    for (const round of [ms, 0]) {
      for (const {
        metadata: { uid },
      } of this.view.desired.synced ? PODS : []) {
        if (this.wanted.has(uid) && this.view.isReady(uid)) this.running.add(uid);
        if (!this.wanted.has(uid) && !this.running.has(uid)) this.manager.releasePod(uid);
      }
      await this.clock.advance(round);
    }
    const inUse = this.clustered ? this.reported : this.handshake.volumesInUse();
    for (const name of VOLUMES)
      this.#check(
        !this.mounts.has(stagedMountOf(name)) || inUse.includes(`${PLUGIN}/${name}`),
        "whatever may be staged is in volumesInUse",
      );
    for (const uid of this.running) {
      this.#check(
        USES[Number(uid.slice(1))].every((name) => this.mounts.has(targetOf(uid, name))),
        "no container runs on a bare directory",
      );
    }
  }

  /** Faults stop. Every wanted pod must come to run, and once they have gone nothing may be left. */
  async converge() {
    this.diskFull = false;
    this.readSources();
    const runUntil = async (done) => {
      for (let round = 0; round < 40 && !done(); round++) {
        for (const index of PODS.keys()) this.endContainers(index);
        const idle = this.calls.length === 0;
        while (this.calls.length > 0) this.answer(0, "ok");
        this.control();
        this.report();
        await this.settle(idle ? 60_000 : 0);
      }
      return done();
    };
    this.#check(
      await runUntil(() => [...this.wanted].every((uid) => this.running.has(uid))),
      "every wanted pod comes to run",
    );
    this.wanted.clear();
    const left = () =>
      [this.attached, this.mounts, this.disk.files, this.records.mounts, this.records.devices].reduce(
        (sum, it) => sum + it.size,
        this.handshake.volumesInUse().length,
      );
    this.#check(await runUntil(() => left() === 0), "nothing is left over");
  }
}
