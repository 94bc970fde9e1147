import { type Claim, fullName, type Pod } from "../../../lib/kubernetes/objects.ts";
import type { ObjectRef } from "../../sources/objects.ts";
import type { Entry } from "../../sources/source.ts";
import type { ObjectStore } from "../../sources/store.ts";
import { claimNameOf, usedVolumes } from "../../volumes/populator/resolve.ts";
import { type ClaimRecords, claimKey } from "./records.ts";

/** The claim with this `namespace/name`. */
export function claimRef(claim: string): ObjectRef {
  const [namespace, name = ""] = claim.split("/");
  return { kind: "PersistentVolumeClaim", name, namespace };
}

/** The claims of a pod's generic ephemeral volumes. */
function ephemeralClaims(pod: Pod): Claim[] {
  const { name, namespace, uid } = pod.metadata;
  return usedVolumes(pod).flatMap((volume) => {
    const template = volume.ephemeral?.volumeClaimTemplate;
    const ownerReferences = [{ apiVersion: "v1", kind: "Pod", name, uid }];
    return template
      ? {
          metadata: { ...template.metadata, name: `${name}-${volume.name}`, namespace, ownerReferences },
          spec: template.spec,
        }
      : [];
  });
}

const claimsUsedBy = (pod: Pod): string[] =>
  usedVolumes(pod).flatMap((volume) => {
    const name = claimNameOf(pod, volume);
    return name === undefined ? [] : `${pod.metadata.namespace}/${name}`;
  });

/** The claims that the manifests ask for, and which pods use them. All names are `namespace/name`. */
export class Demand {
  readonly #store: ObjectStore;
  readonly #records: ClaimRecords;
  readonly #pods = new Map<string, Pod>();
  /** Two pods may want one name: pod "a" for its volume "b-c", and pod "a-b" for "c". */
  readonly #ephemeral = new Map<string, Claim[]>();
  readonly #consumers = new Map<string, number>();

  constructor(store: ObjectStore, records: ClaimRecords) {
    this.#records = records;
    this.#store = store;
  }

  /** Takes in a change of the store. Returns the claims that it concerns. */
  follow(entries: Entry[]): string[] {
    const touched = entries.flatMap(({ kind, object }) => (kind === "PersistentVolumeClaim" ? fullName(object) : []));
    const uids = new Set(entries.flatMap(({ kind, object }) => (kind === "Pod" ? object.metadata.uid : [])));
    // All old versions go before any new one comes, since a successor's claims have the same names.
    for (const uid of uids) touched.push(...this.#count(this.#pods.get(uid), -1));
    for (const uid of uids) touched.push(...this.#count(this.#store.pod(uid), 1));
    return touched;
  }

  #count(pod: Pod | undefined, sign: 1 | -1): string[] {
    if (!pod) return [];
    if (sign > 0) this.#pods.set(pod.metadata.uid, pod);
    else this.#pods.delete(pod.metadata.uid);
    for (const claim of ephemeralClaims(pod)) {
      const rivals = (this.#ephemeral.get(fullName(claim)) ?? []).filter((it) => claimKey(it) !== claimKey(claim));
      if (sign > 0) rivals.push(claim);
      if (rivals.length > 0) this.#ephemeral.set(fullName(claim), rivals);
      else this.#ephemeral.delete(fullName(claim));
    }
    const names = claimsUsedBy(pod);
    for (const name of names) {
      const count = (this.#consumers.get(name) ?? 0) + sign;
      if (count > 0) this.#consumers.set(name, count);
      else this.#consumers.delete(name);
    }
    return names;
  }

  claim(name: string): Claim | undefined {
    const ref = claimRef(name);
    const rivals = this.#ephemeral.get(name) ?? [];
    const first = rivals.find((it) => this.#records.get(claimKey(it))) ?? rivals[0];
    return this.#store.get("PersistentVolumeClaim", ref.name, ref.namespace) ?? first;
  }

  names(): string[] {
    return [...new Set([...this.#store.list("PersistentVolumeClaim").map(fullName), ...this.#ephemeral.keys()])];
  }

  hasConsumer(name: string): boolean {
    return this.#consumers.has(name);
  }
}
