import type { Claims } from "../../standalone/claims/claims.ts";
import type { VolumeView } from "../../volumes/view/view.ts";
import type { Role, RunningNode } from "./role.ts";
import { takeTopologyLabels } from "./topology-labels.ts";

/** A claim shows the size that its volume has reached, and may be reclaimed once its volume has been taken down. */
export function tellClaimsOfVolumes(claims: Claims, volumeView: VolumeView): void {
  volumeView.onAttempt(({ operation, failure }) => {
    if (failure) return;
    if (operation.op === "expand") claims.noteExpanded(operation.wanted.name, operation.wanted.growth?.to ?? 0);
    if (!("wanted" in operation)) claims.sweep();
  });
}

export function standAlone(node: RunningNode, claims: Claims): Role {
  const { config, store, pods, engine } = node;
  pods.onChange((worker) => {
    if (!pods.worker(worker.uid)) claims.sweep();
  });
  node.onDriverChange(() => takeTopologyLabels(node));
  engine?.runtime.setPodCidr(config.podCidr);
  return {
    startSources: (manifests) =>
      Promise.all(manifests.map((source) => source.start((update) => store.applyInTurns(source.name, update)))),
    podsStarted: () => claims.start((uid) => !pods.worker(uid)),
    services: () => new Map(),
    announce: async () => {},
    driversChanged: () => claims.retryNow(),
    claims: () => claims.reports(),
    problems: () => [],
    finish: () => claims.stop(),
    disconnect: () => {},
  };
}
