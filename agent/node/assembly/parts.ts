import { realClock } from "../../../lib/async/clock.ts";
import { Topics } from "../../../lib/async/signals.ts";
import type { Machine } from "../../../lib/kubernetes/machine.ts";
import type { Problem } from "../../../lib/problem.ts";
import { bootId } from "../../../lib/records.ts";
import { CsiDrivers } from "../../../plugins/csi/drivers.ts";
import { FlexDrivers } from "../../../plugins/flexvolume/drivers.ts";
import type { DriverEvents } from "../../../plugins/host/drivers.ts";
import { Host } from "../../../plugins/host/host.ts";
import { Layout } from "../../../plugins/host/layout.ts";
import type { VolumePlugin } from "../../../plugins/plugin.ts";
import type { PluginRegistry } from "../../../plugins/registry.ts";
import type { Cluster } from "../../cluster/cluster.ts";
import type { Config } from "../../config/settings.ts";
import { type Abilities, securityModules } from "../../pods/admission/needs.ts";
import type { FoundPod, Mode } from "../../pods/lifecycle/records.ts";
import type { RuntimeInfo } from "../../pods/runtime/runtime.ts";
import type { LiveObjects } from "../../sources/objects.ts";
import { ObjectStore } from "../../sources/store.ts";
import { Claims } from "../../standalone/claims/claims.ts";
import { ClaimRecords } from "../../standalone/claims/records.ts";
import { assembleVolumes, type Volumes } from "../../volumes/assemble.ts";
import { diskLedger, NO_LEDGER } from "../../volumes/recovery/ledger.ts";
import { describeMachine } from "../facts.ts";
import { tellClaimsOfVolumes } from "../modes/standalone.ts";
import { Reporter, type ReporterOptions } from "../status/reporter.ts";
import { registerPlugins } from "./plugins.ts";
import { rebuildFromDisk } from "./rebuild.ts";

const DRIVERS = "drivers";

export interface NodeOptions extends ReporterOptions {
  plugins?(host: Host): VolumePlugin[];
  singleUser?: boolean;
}

/** The node as it is found. Making this changes nothing on the machine. */
export interface NodeParts extends Volumes {
  config: Config;
  mode: Mode;
  boot: string;
  host: Host;
  machine: Machine;
  store: ObjectStore;
  objects: LiveObjects;
  /** Standalone only. */
  claims?: Claims;
  /** Cluster mode only. */
  cluster?: Cluster;
  /** How many mounts were found at the start. */
  reconstructed: { total: number; unidentified: number };
  drivers: CsiDrivers;
  flex: FlexDrivers;
  registry: PluginRegistry;
  found: Map<string, FoundPod>;
  reporter: Reporter;
  /** What could not be seen. */
  notes: Problem[];
  abilities(runtime: RuntimeInfo | undefined): Abilities;
  driverChanged(): void;
  onDriverChange(listener: () => void): void;
}

/** With `readOnly`, no record is ever written. */
export async function assemble(config: Config, options: NodeOptions & { readOnly: boolean }): Promise<NodeParts> {
  const { log, readOnly, singleUser } = options;
  const deadlineMs = config.operationTimeoutMs;
  const layout = new Layout(config.rootDir);
  const host = new Host({ layout, log, singleUser, patienceMs: Math.min(deadlineMs, 30_000) });
  const machine = describeMachine(config);
  const boot = bootId();
  const store = new ObjectStore();
  const reporter = new Reporter(options, store);

  const topics = new Topics();
  const events: DriverEvents = { onChange: () => topics.publish(DRIVERS), onCall: reporter.call };
  const drivers = new CsiDrivers({
    events,
    wantsController: !config.kubeconfig,
    timeoutMs: deadlineMs,
    registry: layout.pluginRegistry,
  });
  const flex = new FlexDrivers(host, config.volumePluginDir, events, { readOnly });

  const records = new ClaimRecords(layout, readOnly ? undefined : host);
  const cluster = config.kubeconfig
    ? new (await import("../../cluster/cluster.ts")).Cluster(config, host, machine, { readOnly })
    : undefined;
  const objects =
    cluster?.objects ??
    new Claims({
      host,
      store,
      records,
      drivers,
      flex,
      deadlineMs,
      node: machine,
      rehearsal: readOnly,
      isInUse: (volume) => volumeParts.volumeView.isInUse(volume),
      onOperation: reporter.operation,
      onProblems: reporter.claim,
    });
  const claims = objects instanceof Claims ? objects : undefined;

  const registry = registerPlugins({ config, host, machine, objects, drivers, flex, cluster }, options.plugins?.(host));
  const { actual, found, notes } = rebuildFromDisk({ layout, registry, records, boot, readOnly });
  const volumeParts: Volumes = assembleVolumes({
    actual,
    registry,
    host,
    objects,
    deadlineMs,
    node: machine,
    clock: realClock,
    attacher: cluster && (config.controllerAttaches ? "controller" : "node"),
    beforeExpand: cluster?.beforeExpand,
    ledger: readOnly ? NO_LEDGER : diskLedger(host, layout, boot),
  });
  volumeParts.volumeView.onAttempt((attempt) => reporter.attempt(attempt));
  if (claims) tellClaimsOfVolumes(claims, volumeParts.volumeView);

  const { allowedUnsafeSysctls, clusterDomain } = config;
  const modules = securityModules();
  const mounts = actual.mounts();
  return {
    ...volumeParts,
    config,
    boot,
    host,
    machine,
    store,
    objects,
    claims,
    cluster,
    drivers,
    flex,
    registry,
    found,
    reporter,
    notes,
    reconstructed: { total: mounts.length, unidentified: mounts.filter((it) => it.unidentified).length },
    mode: cluster ? "cluster" : "standalone",
    abilities: (runtime) => ({ ...modules, allowedUnsafeSysctls, clusterDomain, runtime }),
    driverChanged: events.onChange,
    onDriverChange: (listener) => topics.subscribe(DRIVERS, listener),
  };
}
