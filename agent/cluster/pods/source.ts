import type { Pod } from "../../../lib/kubernetes/objects.ts";
import type { Source, Unit, Update } from "../../sources/source.ts";
import { type Api, hasStatus } from "../api/api.ts";
import { listAll, listAndWatch } from "../api/watch.ts";

export const MIRROR = "kubernetes.io/config.mirror";
export const isMirror = (pod: Pod): boolean => pod.metadata.annotations?.[MIRROR] !== undefined;

const queryFor = (node: string): Record<string, string> => ({ fieldSelector: `spec.nodeName=${node}` });
const idOf = (uid: string): string => `pod ${uid}`;
const unitOf = (object: Pod): Unit => ({ entries: [{ kind: "Pod", object, origin: {} }], problems: [], notes: [] });

/** The node's pods as they are now. */
export async function listPods(api: Api, node: string): Promise<Update> {
  const { items } = await listAll<Pod>(api, "/api/v1/pods", queryFor(node));
  return {
    units: new Map(items.filter((pod) => !isMirror(pod)).map((pod) => [idOf(pod.metadata.uid), unitOf(pod)])),
    coverage: "complete",
  };
}

/** The pods that the cluster has bound to this node. Mirror pods are only pictures of static ones, and are kept apart. */
export class ApiSource implements Source {
  readonly name = "the API server";
  /** By UID. Unset until the pods have been listed. */
  mirrors: Map<string, Pod> | undefined;
  onMirrors = (): void => {};
  readonly #api: Api;
  readonly #node: string;
  readonly #uids = new Set<string>();
  readonly #stop = new AbortController();

  constructor(api: Api, node: string) {
    this.#api = api;
    this.#node = node;
  }

  start(publish: (update: Update) => void): Promise<void> {
    const take = (present: Pod[], gone: string[]): void => {
      const units: Update["units"] = new Map();
      const mirrorsChange = !this.mirrors || present.some(isMirror) || gone.some((uid) => this.mirrors?.has(uid));
      this.mirrors ??= new Map();
      for (const uid of gone) {
        this.#uids.delete(uid);
        if (!this.mirrors.delete(uid)) units.set(idOf(uid), undefined);
      }
      for (const pod of present) {
        this.#uids.add(pod.metadata.uid);
        if (isMirror(pod)) this.mirrors.set(pod.metadata.uid, pod);
        else units.set(idOf(pod.metadata.uid), unitOf(pod));
      }
      publish({ units, coverage: "complete" });
      if (mirrorsChange) this.onMirrors();
    };
    return new Promise((attempted) => {
      listAndWatch<Pod>(
        this.#api,
        "/api/v1/pods",
        queryFor(this.#node),
        {
          onList: (pods) => {
            const present = new Set(pods.map((pod) => pod.metadata.uid));
            take(
              pods,
              [...this.#uids].filter((uid) => !present.has(uid)),
            );
            this.#api.complain("reading the node's pods");
            attempted();
          },
          onChange: (pod, deleted) => (deleted ? take([], [pod.metadata.uid]) : take([pod], [])),
          onError: (error) => {
            if (hasStatus(error, 403)) this.#api.complain("reading the node's pods", error);
            attempted();
          },
        },
        this.#stop.signal,
      );
    });
  }

  async stop(): Promise<void> {
    this.#stop.abort(new Error("the agent is stopping"));
  }
}
