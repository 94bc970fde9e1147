import { VolumeError } from "../../lib/errors.ts";
import type { Kind, ObjectOfKind, Objects } from "../../lib/kubernetes/objects.ts";

export interface ObjectRef {
  kind: Kind;
  name: string;
  namespace?: string;
}

export const keyOf = ({ kind, namespace = "", name }: Omit<ObjectRef, "kind"> & { kind: string }): string =>
  `${kind}/${namespace}/${name}`;

/** Objects that say when they change. */
export interface LiveObjects extends Objects {
  /** Returns a function that ends the subscription. A cluster is asked only for objects that someone watches. */
  watch(ref: ObjectRef, listener: () => void): () => void;
}

/** The answer is on its way. This is a wait and not yet a problem. */
export const PENDING = "Pending";
export const pending = (what: string): VolumeError => new VolumeError(PENDING, `waiting for ${what}`);

/** Remembers which objects a computation read, and calls back when one of them changes. */
export class Dependencies {
  readonly #objects: LiveObjects;
  readonly #onChange: () => void;
  #subscriptions = new Map<string, () => void>();

  constructor(objects: LiveObjects, onChange: () => void) {
    this.#objects = objects;
    this.#onChange = onChange;
  }

  /** Runs `compute`. What it reads replaces what the last run read. */
  track<T>(compute: (objects: Objects) => T): T {
    const old = this.#subscriptions;
    const current = new Map<string, () => void>();
    this.#subscriptions = current;
    const get = <K extends Kind>(kind: K, name: string, namespace?: string): ObjectOfKind[K] | undefined => {
      const key = keyOf({ kind, name, namespace });
      if (!current.has(key))
        current.set(key, old.get(key) ?? this.#objects.watch({ kind, name, namespace }, this.#onChange));
      return this.#objects.get(kind, name, namespace);
    };
    try {
      return compute({ get, names: (kind, namespace) => this.#objects.names(kind, namespace) });
    } finally {
      for (const [key, unsubscribe] of old) if (!current.has(key)) unsubscribe();
    }
  }

  clear(): void {
    this.track(() => {});
  }
}
