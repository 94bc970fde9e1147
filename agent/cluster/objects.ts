import { pauseAfter } from "../../lib/async/clock.ts";
import { Limiter } from "../../lib/async/limiter.ts";
import { Bell, stopper, Topics } from "../../lib/async/signals.ts";
import type { Kind, ObjectOfKind } from "../../lib/kubernetes/objects.ts";
import { units } from "../../lib/kubernetes/quantity.ts";
import { keyOf, type LiveObjects, type ObjectRef, pending } from "../sources/objects.ts";
import { API_BACKOFF, type Api, hasStatus, unlessStatus } from "./api/api.ts";
import { listAndWatch } from "./api/watch.ts";

type AnyObject = ObjectOfKind[Kind];

const COLLECTIONS: Record<Kind, [group: string, plural: string]> = {
  Pod: ["/api/v1", "pods"],
  ConfigMap: ["/api/v1", "configmaps"],
  Secret: ["/api/v1", "secrets"],
  PersistentVolume: ["/api/v1", "persistentvolumes"],
  PersistentVolumeClaim: ["/api/v1", "persistentvolumeclaims"],
  StorageClass: ["/apis/storage.k8s.io/v1", "storageclasses"],
  CSIDriver: ["/apis/storage.k8s.io/v1", "csidrivers"],
  RuntimeClass: ["/apis/node.k8s.io/v1", "runtimeclasses"],
};

export function collectionPath(kind: Kind, namespace?: string): string {
  const [group, plural] = COLLECTIONS[kind];
  return `${group}${namespace ? `/namespaces/${namespace}` : ""}/${plural}`;
}
export const objectPath = (kind: Kind, { name, namespace }: { name: string; namespace?: string }): string =>
  `${collectionPath(kind, namespace)}/${encodeURIComponent(name)}`;

/** A refusal is taken for the node authorizer lagging behind, until it has come this often: about 0.6 s. */
const LAG_FAILURES = 7;
/** A bound claim is asked for again only to notice that it grows: rarely, and the more claims, the more rarely. */
const SLOW_POLL_MS = 10_000;
const SLOW_POLL_MS_PER_OBJECT = 100;
const GROWING_POLL_MS = 1000;

interface Slot {
  /** Unset until the server has answered. */
  known?: { object: AnyObject | undefined };
  error?: unknown;
  stop: AbortController;
  bell: Bell;
}

/** The cluster's objects that the node's pods use. Each is fetched once, however many pods use it. */
export class ClusterObjects implements LiveObjects {
  readonly #api: Api;
  readonly #slots = new Map<string, Slot>();
  readonly #topics = new Topics();
  /** Claims queue apart from everything else, so that a slow server delays only pods that have claims. */
  readonly #gets = new Limiter(16);
  #drivers: Map<string, AnyObject> | undefined;
  #driversError: unknown;
  #polled = 0;
  #givenUp: unknown;

  constructor(api: Api) {
    this.#api = api;
    api.signal.addEventListener("abort", () => {
      for (const key of this.#slots.keys()) this.#drop(key);
    });
  }

  /** Starts the one watch that serves all CSIDrivers. */
  start(): void {
    const changed = (): void =>
      this.#topics.publish(...this.#topics.keys().filter((key) => key.startsWith("CSIDriver/")));
    listAndWatch<AnyObject>(
      this.#api,
      collectionPath("CSIDriver"),
      {},
      {
        onList: (items) => {
          this.#drivers = new Map(items.map((it) => [it.metadata.name, it]));
          changed();
        },
        onChange: (item, deleted) => {
          if (deleted) this.#drivers?.delete(item.metadata.name);
          else this.#drivers?.set(item.metadata.name, item);
          changed();
        },
        onError: (error) => {
          this.#driversError = error;
          if (!this.#drivers) changed();
        },
      },
      this.#api.signal,
    );
  }

  /** For a look that cannot wait: what has not been read yet fails with this error. */
  giveUp(error: unknown): void {
    this.#givenUp = error;
    this.#topics.publish(...this.#topics.keys());
  }

  names(): string[] {
    return [];
  }

  get<K extends Kind>(kind: K, name: string, namespace?: string): ObjectOfKind[K] | undefined {
    const slot =
      kind === "CSIDriver"
        ? { known: this.#drivers && { object: this.#drivers.get(name) }, error: this.#driversError }
        : this.#slots.get(keyOf({ kind, name, namespace }));
    if (!slot?.known) throw slot?.error ?? this.#givenUp ?? pending(`${kind} "${name}" to be read from the API server`);
    return slot.known.object as ObjectOfKind[K] | undefined;
  }

  watch(ref: ObjectRef, listener: () => void): () => void {
    const key = keyOf(ref);
    const unsubscribe = this.#topics.subscribe(key, listener);
    // For a new pod, what is only polled is asked for again.
    this.#slots.get(key)?.bell.ring();
    if (ref.kind !== "CSIDriver" && !this.#slots.has(key) && !this.#api.signal.aborted) {
      const slot = { stop: stopper(), bell: new Bell() };
      this.#slots.set(key, slot);
      if (ref.kind.startsWith("PersistentVolume")) this.#poll(ref, slot);
      else this.#follow(ref, slot);
    }
    return () => {
      unsubscribe();
      if (!this.#topics.has(key)) this.#drop(key);
    };
  }

  /** Asks for a claim or a volume again, now. */
  refresh(ref: ObjectRef): void {
    this.#slots.get(keyOf(ref))?.bell.ring();
  }

  #drop(key: string): void {
    this.#slots.get(key)?.stop.abort(new Error("no pod needs it any more"));
    this.#slots.get(key)?.bell.ring();
    this.#slots.delete(key);
  }

  #set(ref: ObjectRef, slot: Slot, object: AnyObject | undefined): void {
    const changed = !slot.known || slot.known.object?.metadata.resourceVersion !== object?.metadata.resourceVersion;
    if (!changed) return;
    slot.known = { object };
    this.#topics.publish(keyOf(ref));
  }

  /** An object that has been read stays as it was. An error only takes the place of "not yet". */
  #fail(ref: ObjectRef, slot: Slot, error: unknown, failures: number): void {
    if (slot.known || (hasStatus(error, 403) && failures < LAG_FAILURES)) return;
    slot.error = error;
    this.#topics.publish(keyOf(ref));
  }

  #follow(ref: ObjectRef, slot: Slot): Promise<void> {
    return listAndWatch<AnyObject>(
      this.#api,
      collectionPath(ref.kind, ref.namespace),
      { fieldSelector: `metadata.name=${ref.name}` },
      {
        onList: ([item]) => this.#set(ref, slot, item),
        onChange: (item, deleted) => this.#set(ref, slot, deleted ? undefined : item),
        onError: (error, failures) => this.#fail(ref, slot, error, failures),
        // A pod waits for an object that is missing. One that has been read only needs keeping up to date.
        isUnhurried: () => slot.known?.object !== undefined,
      },
      slot.stop.signal,
    );
  }

  /** A node may get claims and volumes, but not watch them. */
  async #poll(ref: ObjectRef, slot: Slot): Promise<void> {
    const { signal } = slot.stop;
    this.#polled++;
    for (let misses = 0; !signal.aborted; ) {
      let pace: number | undefined;
      try {
        const get = (): Promise<AnyObject | undefined> =>
          this.#api.get<AnyObject>(objectPath(ref.kind, ref), signal).catch(unlessStatus(404));
        const object = await this.#gets.run(get, signal, slot.known ? 1 : 0);
        if (signal.aborted) break;
        this.#set(ref, slot, object);
        pace = object && this.#paceOf(ref.kind, object);
      } catch (error) {
        if (!signal.aborted) this.#fail(ref, slot, error, misses + 1);
      }
      misses = pace === undefined ? misses + 1 : 0;
      await slot.bell.sleep(pace ?? pauseAfter(misses, API_BACKOFF));
    }
    this.#polled--;
  }

  /** How long to wait before asking again. `undefined` for a claim that is not bound yet. */
  #paceOf(kind: Kind, object: AnyObject): number | undefined {
    const slow = Math.max(SLOW_POLL_MS, this.#polled * SLOW_POLL_MS_PER_OBJECT) * (1 + Math.random() / 4);
    if (kind === "PersistentVolume") return 6 * slow;
    const { spec, status } = object as ObjectOfKind["PersistentVolumeClaim"];
    if (status?.phase !== "Bound") return undefined;
    if (units(spec.resources?.requests?.storage ?? "0") <= units(status.capacity?.storage ?? "0")) return slow;
    this.refresh({ kind: "PersistentVolume", name: spec.volumeName ?? "" });
    return Math.max(GROWING_POLL_MS, slow / 10);
  }
}
