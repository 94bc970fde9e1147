import { isDeepStrictEqual } from "node:util";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import { isBuiltIn } from "../../../plugins/flexvolume/built-in-names.ts";
import { Dependencies, type LiveObjects, PENDING } from "../../sources/objects.ts";
import type { Core } from "../core.ts";
import { mountKey } from "../desired-state.ts";
import type { Adoptions } from "../recovery/adoption.ts";
import { type PopulatorContext, populate } from "./populate.ts";

export interface PopulatorParts extends Pick<PopulatorContext, "registry" | "layout" | "node"> {
  objects: LiveObjects;
  adoptions: Adoptions;
}

/** What a pod's volumes are made from. Most updates of a pod change only its status. */
const inputsOf = ({ metadata, spec }: Pod): string => JSON.stringify([metadata.labels, metadata.annotations, spec]);

/** Keeps the desired state in step with the pods, and with the objects that their volumes are made from. */
export class Populator {
  readonly #core: Core;
  readonly #parts: PopulatorParts;
  readonly #pods = new Map<string, { pod: Pod; dependencies: Dependencies }>();

  constructor(core: Core, parts: PopulatorParts) {
    this.#core = core;
    this.#parts = parts;
  }

  follow(pod: Pod): void {
    const { uid } = pod.metadata;
    const known = this.#pods.get(uid);
    if (known?.pod === pod) return;
    const dependencies = known?.dependencies ?? new Dependencies(this.#parts.objects, () => this.#populate(uid));
    this.#pods.set(uid, { pod, dependencies });
    const settled = known && this.#core.desired.pod(uid)?.problems.length === 0;
    if (!settled || inputsOf(known.pod) !== inputsOf(pod)) this.#populate(uid);
  }

  /** What the pod wants stays as it is. */
  unfollow(uid: string): void {
    this.#pods.get(uid)?.dependencies.clear();
    this.#pods.delete(uid);
  }

  stop(): void {
    for (const { dependencies } of this.#pods.values()) dependencies.clear();
  }

  /** The node's labels have changed, so a volume that was not for this node may be now. */
  labelsChanged(): void {
    for (const uid of this.#pods.keys()) if (this.#core.desired.pod(uid)?.problems.length) this.#populate(uid);
  }

  /** A driver has come, gone or changed: what it says of its volumes is asked again, and their back-off ends. */
  driversChanged(): void {
    const { desired, actual, reconciler } = this.#core;
    for (const [uid, { pod }] of this.#pods) {
      if (pod.spec.volumes?.some((it) => it.flexVolume || it.persistentVolumeClaim || it.ephemeral))
        this.#populate(uid);
    }
    for (const volume of new Set([...desired.volumeNames(), ...actual.volumeNames()])) {
      if (volume.startsWith("kubernetes.io/csi/") || !isBuiltIn(volume)) reconciler.retryNow(volume);
    }
  }

  /** Whether a pod waits for an object that the API server has been asked for. */
  get awaitsObjects(): boolean {
    const problems = [...this.#pods.keys()].flatMap((uid) => this.#core.desired.pod(uid)?.problems ?? []);
    return problems.some(({ reason, message }) => reason === PENDING && message.includes("API server"));
  }

  #populate(uid: string): void {
    const entry = this.#pods.get(uid);
    if (!entry) return;
    const { desired, actual, changes, reconciler } = this.#core;
    const { registry, node, layout, adoptions } = this.#parts;
    const previous = desired.pod(uid);
    const wanted = entry.dependencies.track((objects) =>
      populate(entry.pod, previous, { registry, node, layout, actual, objects }),
    );
    const touched = desired.setPod(wanted);
    for (const mount of wanted.mounts) {
      const before = previous?.mounts.find((it) => mountKey(it) === mountKey(mount));
      if (before && !isDeepStrictEqual(before.description, mount.description)) reconciler.retryNow(mount.volume);
      adoptions.consider(mount);
    }
    changes.announce(touched, [uid]);
  }
}
