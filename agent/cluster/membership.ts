import type { Pod } from "../../lib/kubernetes/objects.ts";
import type { Problem } from "../../lib/problem.ts";
import type { CsiDriver } from "../../plugins/csi/driver.ts";
import type { CsiDrivers } from "../../plugins/csi/drivers.ts";
import { isFromCluster } from "../pods/admission/admission.ts";
import type { PodManager } from "../pods/lifecycle/manager.ts";
import type { Runtime } from "../pods/runtime/runtime.ts";
import type { ObjectStore } from "../sources/store.ts";
import type { Volumes } from "../volumes/assemble.ts";
import { Job } from "./api/job.ts";
import type { Cluster } from "./cluster.ts";
import { nodeSubject } from "./events.ts";
import { DriverListing } from "./node/driver-listing.ts";
import { NodeKeeper } from "./node/keeper.ts";
import { mirrorOf, syncMirrors } from "./pods/mirrors.ts";
import { serviceVariables } from "./pods/services.ts";
import { PodStatuses } from "./pods/status.ts";
import { fetchAhead } from "./tokens.ts";
import { VolumeEvents } from "./volumes/events.ts";

export interface Member extends Pick<Volumes, "volumeView" | "handshake" | "populator"> {
  store: ObjectStore;
  pods: PodManager;
  drivers: CsiDrivers;
  runtime?: Runtime;
}

export interface Membership {
  /** The variables for the cluster's services. Throws while those are not known. */
  services(pod: Pod): Map<string, string>;
  /** Lists a driver in the CSINode, which comes before it is told that it is registered. */
  announce(driver: CsiDriver): Promise<void>;
  driversChanged(): void;
  /** What stands between the node and its cluster. */
  problems(): Problem[];
}

/** The mirror pods follow the manifests. Only once every source has been read may one be taken for a leftover. */
function followManifests(store: ObjectStore, mirrors: Job): void {
  let coverage = store.coverage;
  store.onChange(({ entries }) => {
    if (coverage !== store.coverage || entries.some(({ origin }) => origin.file)) mirrors.ask();
    coverage = store.coverage;
  });
}

function reportPods({ api, source }: Cluster, pods: PodManager, mirrors: Job): void {
  const statuses = new PodStatuses(api, (pod) => mirrorOf(pod, source));
  pods.onChange((worker) => statuses.changed(worker));
  source.onMirrors = () => {
    mirrors.ask();
    for (const worker of pods.workers) if (!isFromCluster(worker.pod)) statuses.changed(worker);
  };
}

function reportVolumes({ api, events, resizes }: Cluster, { store, volumeView, pods }: Member): void {
  const volumeEvents = new VolumeEvents({ store, volumeView }, events, api.signal);
  pods.onChange((worker) => volumeEvents.changed(worker));
  volumeView.onAttempt(({ operation, failure }) => {
    if (operation.op === "expand") resizes.report(operation.wanted, failure);
  });
}

export function startMembership(cluster: Cluster, member: Member): Membership {
  const { api, source, config, machine, log } = cluster;
  const { store, handshake, populator, pods, drivers, runtime } = member;
  // The API server may be a static pod itself.
  store.excuse(source.name, cluster.staticPods.isStatic);
  const keeper = new NodeKeeper({
    api,
    config,
    machine,
    handshake,
    populator,
    runtime,
    log,
    tell: cluster.eventsOf(nodeSubject(machine.name)),
    onRegistered: () => {
      mirrors.ask();
      listing.changed();
    },
    onFacts: () => pods.readmit(),
  });
  const mirrors = new Job(api, "keeping the mirror pods", () => syncMirrors(api, keeper, source, store));
  const listing = new DriverListing(api, keeper, drivers);
  const services = serviceVariables(api, () => pods.retryAll());

  pods.onArrival((pod) => fetchAhead(pod, cluster.tokens, api.signal));
  reportPods(cluster, pods, mirrors);
  followManifests(store, mirrors);
  reportVolumes(cluster, member);
  cluster.credentials.keep(api);
  cluster.objects.start();
  keeper.start();
  return {
    services,
    announce: (driver) => listing.announce(driver),
    driversChanged: () => {
      keeper.changed();
      listing.changed();
    },
    problems: () => [api.trouble, keeper.problem].filter((problem) => problem !== undefined),
  };
}
