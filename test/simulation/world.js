// The real volume manager on a fake clock, in a model of a node that knows what is really attached, staged and published.
import { ObjectStore } from "../../agent/sources/store.ts";
import { mountKey } from "../../agent/volumes/desired-state.ts";
import { VolumeManager } from "../../agent/volumes/manager.ts";
import { rebuild } from "../../agent/volumes/reconstruction.ts";
import { refusal } from "../../plugins/errors.ts";
import { Layout } from "../../plugins/layout.ts";
import { silentLog } from "../../plugins/log.ts";
import { PluginRegistry } from "../../plugins/registry.ts";
import { FakeClock } from "../harness/fake-clock.js";
import { unitOf } from "../harness/fake-source.js";
import { boundPair, pod, uses } from "../harness/objects.js";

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
const stagingOf = (name) => `/staged/${name}`;
const targetOf = (podUid, name) => layout.volume({ podUid, name, plugin: PLUGIN });
const toggle = (set, item, on) => (on ? set.add(item) : set.delete(item));

export class World {
  clock = new FakeClock();
  violations = [];
  /** The truth. `mounts` has the paths that are staged or published. */
  attached = new Set();
  mounts = new Set();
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

  /** Each verb with the rule that it must keep, and its effect. */
  #verbs = {
    attach: ({ name }) => [true, "", () => this.attached.add(name)],
    attached: () => [true, "", () => {}],
    mountDevice: ({ name, path }) => [this.attached.has(name), "no stage without attach", () => this.mounts.add(path)],
    mount: ({ name, path }) => [
      this.mounts.has(stagingOf(name)),
      "no publish without stage",
      () => this.mounts.add(path),
    ],
    unmount: ({ podUid, path }) => [
      !this.running.has(podUid),
      "no teardown under a running container",
      () => this.mounts.delete(path),
    ],
    unmountDevice: ({ name, path }) => [
      !this.#published(name),
      "no unstage while published",
      () => this.mounts.delete(path),
    ],
    detach: ({ name }) => [
      !this.mounts.has(stagingOf(name)),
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
    const plugin = {
      name: PLUGIN,
      supports: () => true,
      describe: ({ name }) => ({
        config: {},
        summary: name,
        shared: { id: name, attach: true, path: stagingOf(name) },
      }),
      ...Object.fromEntries(Object.keys(this.#verbs).map((verb) => [verb, send(verb)])),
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
    const host = {
      ...{ layout, log: silentLog, abandon() {}, discard: whileAlive(() => {}) },
      isMountPoint: whileAlive((path) => this.mounts.has(path)),
      conditionOf: whileAlive((path) => (this.mounts.has(path) ? "sound" : "gone")),
    };
    const findings = {
      mounts: [...this.records.mounts.values()],
      devices: [...this.records.devices.values()],
      unrecorded: [],
      unrecordedDevices: [],
    };
    this.store = new ObjectStore();
    this.manager = new VolumeManager({
      ...{
        ledger,
        host,
        objects: this.store,
        clock: this.clock,
        node: { name: "node", labels: {} },
        registry: new PluginRegistry([plugin]),
      },
      actual: rebuild(findings, (path) => this.mounts.has(path), boot),
      attacher: this.clustered ? "controller" : undefined,
    });
    this.manager.start();
  }

  // What can happen

  readSources() {
    if (this.manager.synced) return;
    this.store.apply("fake", { units: new Map([["claims", CLAIMS]]), coverage: "complete" });
    for (const it of PODS) if (this.wanted.has(it.metadata.uid)) this.manager.setPod(it);
    this.manager.markSynced();
  }

  setWanted(index, wanted) {
    toggle(this.wanted, `p${index}`, wanted);
    if (wanted && this.manager.synced) this.manager.setPod(PODS[index]);
  }

  /** The pod goes, and its containers end at once. */
  remove(index) {
    this.setWanted(index, false);
    this.endContainers(index);
  }

  endContainers(index) {
    if (!this.wanted.has(`p${index}`)) this.running.delete(`p${index}`);
  }

  /** `outcome` is "ok", "refused", or a time-out "lost before" or "lost after" the call took effect. */
  answer(index, outcome) {
    const [call] = this.calls.splice(index % Math.max(this.calls.length, 1), 1);
    if (outcome === "ok" || outcome === "lost after") call?.effect();
    if (outcome === "ok") call?.resolve();
    else call?.reject(outcome === "refused" ? refusal("Refused", "no") : new Error("timed out"));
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
      ...new Set([...this.manager.volumesInUse(), ...(this.manager.knowsAllVolumes ? [] : this.reported)]),
    ];
    this.manager.setAttachedByController(new Map([...this.attached].map((name) => [`${PLUGIN}/${name}`, ""])));
    this.manager.markVolumesAsReportedInUse(this.reported);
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
      } of this.manager.synced ? PODS : []) {
        if (this.wanted.has(uid) && this.manager.isReady(uid)) this.running.add(uid);
        if (!this.wanted.has(uid) && !this.running.has(uid)) this.manager.releasePod(uid);
      }
      await this.clock.advance(round);
    }
    const inUse = this.clustered ? this.reported : this.manager.volumesInUse();
    for (const name of VOLUMES)
      this.#check(
        !this.mounts.has(stagingOf(name)) || inUse.includes(`${PLUGIN}/${name}`),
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
      [this.attached, this.mounts, this.records.mounts, this.records.devices].reduce(
        (sum, it) => sum + it.size,
        this.manager.volumesInUse().length,
      );
    this.#check(await runUntil(() => left() === 0), "nothing is left over");
  }
}
