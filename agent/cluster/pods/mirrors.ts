import { fullName, type Pod } from "../../../lib/kubernetes/objects.ts";
import { isFromCluster } from "../../pods/admission/admission.ts";
import type { ObjectStore } from "../../sources/store.ts";
import { type Api, unlessStatus } from "../api/api.ts";
import type { NodeKeeper } from "../node/keeper.ts";
import { collectionPath, objectPath } from "../objects.ts";
import { CONFIG_HASH } from "./config-hash.ts";
import { type ApiSource, MIRROR } from "./source.ts";

const mirrors = (mirror: Pod, pod: Pod): boolean =>
  mirror.metadata.annotations?.[MIRROR] === pod.metadata.annotations?.[CONFIG_HASH] &&
  fullName(mirror) === fullName(pod) &&
  !mirror.metadata.deletionTimestamp &&
  mirror.spec.containers.every(({ image }, index) => image === pod.spec.containers[index]?.image);

export const mirrorOf = (pod: Pod, source: ApiSource): Pod | undefined =>
  [...(source.mirrors?.values() ?? [])].find((it) => mirrors(it, pod));

/** Gives each static pod a mirror pod, and deletes the mirrors of pods that have gone or changed. */
export async function syncMirrors(
  api: Api,
  { owner }: NodeKeeper,
  source: ApiSource,
  store: ObjectStore,
): Promise<void> {
  if (!owner || !source.mirrors) return;
  const pods = store.list("Pod").filter((pod) => !isFromCluster(pod));
  for (const mirror of [...source.mirrors.values()]) {
    const pod = pods.find((it) => fullName(it) === fullName(mirror));
    if (pod ? !mirrors(mirror, pod) : store.coverage === "complete")
      await api.delete(objectPath("Pod", mirror.metadata), mirror.metadata.uid);
  }
  const creations = pods
    .filter((pod) => !mirrorOf(pod, source))
    .map(({ metadata: { name, namespace, labels, annotations }, spec }) => {
      const metadata = {
        name,
        namespace,
        labels,
        annotations: {
          ...annotations,
          [MIRROR]: annotations?.[CONFIG_HASH],
          "kubernetes.io/config.seen": new Date().toISOString(),
        },
        ownerReferences: [{ ...owner, controller: true }],
      };
      // No taint evicts a static pod, so none may evict its mirror.
      const tolerations = [...(spec.tolerations ?? []), { operator: "Exists", effect: "NoExecute" }];
      return api
        .post(collectionPath("Pod", namespace), { metadata, spec: { ...spec, tolerations } })
        .catch(unlessStatus(409));
    });
  await Promise.all(creations);
}
