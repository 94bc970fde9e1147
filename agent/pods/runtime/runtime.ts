import type { CriClient } from "../../../cri/client.ts";
import { RuntimeError } from "../../../cri/error.ts";
import { fingerprint, kubeletStaticPods, type Listing, type Newcomer, Observer } from "../../../cri/observer.ts";
import { NOTHING, type PodState } from "../../../cri/state.ts";
import { pause } from "../../../lib/async/clock.ts";
import { Bell, stopper, Topics } from "../../../lib/async/signals.ts";
import { Turns } from "../../../lib/async/turns.ts";
import { messageOf } from "../../../lib/errors.ts";
import type { Log } from "../../../lib/log.ts";
import { ExitWatcher } from "./exit-watcher.ts";
import { NetworkGate } from "./network-gate.ts";

/** The kubelet's pace, for as long as some exit could go unnoticed otherwise. */
const RELIST_MS = 1000;
/** Only a safety net, while every running container is being watched. */
const SLOW_RELIST_MS = 30_000;
/** A sandbox that the last agent asked for may be finished after this one's first list, so it looks often at first. */
const AFTERMATH_MS = 5000;
/** The runtime learns of an exit a little after the kernel. These are the pauses between looks for it. */
const CATCH_UP_MS = [10, 15, 25, 50, 100, 200, 400, 800, 1600];

/** While the agent stops a pod, exits are expected and a look follows anyway. Shorter pauses then pass without one. */
const WHILE_STOPPING_MS = 800;

/** What the runtime can do. */
export interface RuntimeInfo {
  name: string;
  version: string;
  cgroupDriver?: "cgroupfs" | "systemd";
  /** The handlers that can make mounts read-only recursively. "" is the default one. */
  recursiveReadOnly: string[];
  strictGroups: boolean;
  imageVolumes: boolean;
}

function isAtLeast(version: string, major: number, minor: number): boolean {
  const [first = 0, second = 0] = (version.match(/\d+/g) ?? []).map(Number);
  return first > major || (first === major && second >= minor);
}

const driverNamed = (name: string): RuntimeInfo["cgroupDriver"] => (name === "SYSTEMD" ? "systemd" : "cgroupfs");

export async function describeRuntime(client: CriClient): Promise<RuntimeInfo> {
  const [{ runtimeName: name, runtimeVersion: version }, status, config] = await Promise.all([
    client.call("Version", { version: "v1" }),
    client.call("Status", {}),
    // Older runtimes do not have this call. Any other failure must not pass for that, and settle the cgroup driver.
    client.call("RuntimeConfig", {}).catch((error) => {
      if (error instanceof RuntimeError && error.status === "UNIMPLEMENTED") return undefined;
      throw error;
    }),
  ]);
  return {
    name,
    version,
    cgroupDriver: config?.linux ? driverNamed(config.linux.cgroupDriver) : undefined,
    recursiveReadOnly: status.runtimeHandlers.filter((it) => it.features?.recursiveReadOnlyMounts).map((it) => it.name),
    strictGroups: status.features?.supplementalGroupsPolicy ?? false,
    // CRI has no way to ask for this.
    imageVolumes: name === "containerd" ? isAtLeast(version, 2, 1) : name === "cri-o" && isAtLeast(version, 1, 31),
  };
}

/** The runtime's own events. A stream that broke rests before it is closed, so it is not opened again in a tight loop. */
type EventStream = "closed" | "open" | "resting" | "unsupported";

/** The container runtime, and what it last said about each pod. */
export class Runtime {
  readonly client: CriClient;
  readonly network: NetworkGate;
  /** Unset until the runtime has answered. */
  info: RuntimeInfo | undefined;
  /** Why the runtime does not answer, while it does not. */
  trouble: string | undefined;
  readonly #observer: Observer;
  readonly #log: Log;
  readonly #states = new Map<string, PodState>();
  /** Looks at one pod run one after another, so that an older answer never replaces a newer. */
  readonly #looks = new Turns();
  readonly #topics = new Topics();
  readonly #exits = new ExitWatcher((uid, id) => void this.#catchUp(uid, id));
  readonly #bell = new Bell();
  readonly #stop = stopper();
  /** The pods in the last list of all. */
  #listed: Set<string> | undefined;
  readonly #stopping = new Set<string>();
  readonly #starts = new Set<Promise<unknown>>();
  #events: EventStream = "closed";
  #podCidr = "";

  constructor(client: CriClient, root: string, log: Log) {
    this.client = client;
    this.network = new NetworkGate(client, (uids) => this.#topics.publish(...uids), this.#stop.signal);
    this.#observer = new Observer(client, root);
    this.#log = log;
  }

  /** Resolves after a first attempt to list the pods. `onOwnPod` is told of each pod whose sandbox this agent made. */
  async start(onOwnPod: (uid: string) => void): Promise<void> {
    await this.#relist(onOwnPod);
    void this.#keepListing(onOwnPod);
  }

  async #keepListing(onOwnPod: (uid: string) => void): Promise<void> {
    const calmAt = Date.now() + AFTERMATH_MS;
    while (!this.#stop.signal.aborted) {
      const covered = this.trouble === undefined && (this.#events === "open" || this.#exits.coversAll);
      await this.#bell.sleep(covered && Date.now() >= calmAt ? SLOW_RELIST_MS : RELIST_MS);
      if (!this.#stop.signal.aborted) await this.#relist(onOwnPod);
    }
  }

  /** Tells the runtime the pods' network, now and whenever it comes back. */
  setPodCidr(podCidr = this.#podCidr): void {
    this.#podCidr = podCidr;
    if (podCidr)
      this.client.call("UpdateRuntimeConfig", { runtimeConfig: { networkConfig: { podCidr } } }).catch(() => {});
  }

  /** The sandboxes of a kubelet's static pods, by pod. It waits for the runtime to answer. */
  async staticSandboxes(): Promise<Map<string, { name: string; namespace: string }>> {
    while (!this.#stop.signal.aborted) {
      const pods = await this.#observer.list().catch(() => undefined);
      if (pods) return kubeletStaticPods(pods);
      await pause(RELIST_MS, this.#stop.signal);
    }
    return new Map();
  }

  /** Starts a container. A start that is cut off leaves a mess, so `startsEnded` waits for it. */
  async startContainer(containerId: string): Promise<void> {
    const call = this.client.call("StartContainer", { containerId });
    this.#starts.add(call);
    await call.finally(() => this.#starts.delete(call));
  }

  async startsEnded(): Promise<void> {
    await Promise.allSettled(this.#starts);
  }

  stop(): void {
    this.#stop.abort();
    this.#bell.ring();
    this.#exits.close();
    this.client.close();
  }

  /** Calls `listener` when the pod may have changed, or the runtime has come back. */
  watch(uid: string, listener: () => void): () => void {
    return this.#topics.subscribe(uid, listener);
  }

  /** What was last seen. Unset if the runtime has not been asked since the pod became known. */
  stateOf(uid: string): PodState | undefined {
    return this.#states.get(uid);
  }

  /** Asks the runtime. Only this may be taken as proof that nothing runs. */
  observe(uid: string): Promise<PodState> {
    return this.#look(uid, (known) => this.#observer.observe(uid, known));
  }

  /** Adds what the agent has just started to the picture of its pod. */
  include(uid: string, newcomer: Newcomer): Promise<PodState> {
    return this.#look(uid, (known) => this.#observer.including(known, newcomer));
  }

  #look(uid: string, ask: (known: PodState) => Promise<PodState>): Promise<PodState> {
    return this.#looks.take(uid, async () => {
      this.info ??= await describeRuntime(this.client);
      const known = this.#states.get(uid);
      const state = await ask(known ?? NOTHING);
      if (!this.#topics.has(uid)) return state;
      this.#states.set(uid, state);
      const wasCovered = this.#exits.coversAll;
      this.#exits.follow(uid, state);
      if (wasCovered && !this.#exits.coversAll) this.#bell.ring();
      if (!known || fingerprint(known) !== fingerprint(state)) this.#topics.publish(uid);
      return state;
    });
  }

  /** Takes a pod that is new to the node for one that the runtime has nothing of, if the last list agrees. */
  expectNothingOf(uid: string): boolean {
    if (this.trouble !== undefined || this.#listed?.has(uid) !== false) return false;
    this.#states.set(uid, NOTHING);
    return true;
  }

  /** Runs `stop`, which ends the pod's processes and then looks at it. */
  async whileStopping<T>(uid: string, stop: () => Promise<T>): Promise<T> {
    this.#stopping.add(uid);
    try {
      return await stop();
    } finally {
      this.#stopping.delete(uid);
    }
  }

  forget(uid: string): void {
    this.#states.delete(uid);
    this.network.forget(uid);
    this.#exits.follow(uid, NOTHING);
  }

  async #relist(onOwnPod: (uid: string) => void): Promise<void> {
    let pods: Map<string, Listing>;
    try {
      // It may be another version when it comes back.
      if (this.trouble !== undefined || !this.info) this.info = await describeRuntime(this.client);
      pods = await this.#observer.list();
    } catch (error) {
      if (this.trouble !== messageOf(error) && !this.#stop.signal.aborted) this.#log.warn({}, messageOf(error));
      this.trouble = messageOf(error);
      return;
    }
    if (this.trouble !== undefined) {
      this.#log.info({}, "the container runtime answers");
      this.trouble = undefined;
      this.setPodCidr();
      this.#topics.publish(...this.#topics.keys());
    }
    this.#listed = new Set(pods.keys());
    if (this.#events === "closed") void this.#stream();
    for (const [uid, listing] of pods) if (listing.own && !this.#topics.has(uid)) onOwnPod(uid);
    for (const [uid, state] of this.#states) {
      if (fingerprint(pods.get(uid) ?? NOTHING) !== fingerprint(state)) this.observe(uid).catch(() => {});
    }
  }

  /** Follows the runtime's own events, if it has them. */
  async #stream(): Promise<void> {
    this.#events = "open";
    const onEvent = (uid: string): void => {
      if (this.#states.has(uid)) this.observe(uid).catch(() => {});
    };
    const end = await this.client.watchEvents(onEvent, this.#stop.signal);
    if (end === "UNIMPLEMENTED") this.#events = "unsupported";
    else {
      this.#events = "resting";
      await pause(RELIST_MS, this.#stop.signal);
      this.#events = "closed";
    }
    this.#bell.ring();
  }

  async #catchUp(uid: string, id: string): Promise<void> {
    const seemsAlive = ({ sandboxes, containers }: PodState = NOTHING): boolean =>
      sandboxes.some((it) => it.id === id && it.ready) ||
      containers.some((it) => it.id === id && it.state === "running");
    for (const ms of CATCH_UP_MS) {
      await pause(ms, this.#stop.signal);
      if (this.#stop.signal.aborted || !seemsAlive(this.#states.get(uid))) return;
      if (ms >= WHILE_STOPPING_MS || !this.#stopping.has(uid)) await this.observe(uid).catch(() => {});
    }
    this.#bell.ring();
  }
}
