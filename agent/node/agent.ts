/** The one file that wires the agent together. Heavy packages are loaded only by the parts that need them. */

import { availableParallelism } from "node:os";
import { realClock, withinMs } from "../../lib/async/clock.ts";
import { Limiter } from "../../lib/async/limiter.ts";
import { stopper, Topics } from "../../lib/async/signals.ts";
import { hasCode } from "../../lib/errors.ts";
import type { Machine } from "../../lib/kubernetes/machine.ts";
import type { Problem } from "../../lib/problem.ts";
import { bootId } from "../../lib/records.ts";
import { csi } from "../../plugins/csi/csi.ts";
import { CsiDrivers } from "../../plugins/csi/drivers.ts";
import { Registrations } from "../../plugins/csi/registration.ts";
import { emptyDir } from "../../plugins/empty-dir.ts";
import { FlexDrivers } from "../../plugins/flexvolume/drivers.ts";
import { flexVolumes } from "../../plugins/flexvolume/flexvolume.ts";
import type { DriverEvents, DriverReport } from "../../plugins/host/drivers.ts";
import { Host } from "../../plugins/host/host.ts";
import { Layout } from "../../plugins/host/layout.ts";
import { MountTable } from "../../plugins/host/mounts/mount-table.ts";
import { hostPath } from "../../plugins/host-path.ts";
import { local } from "../../plugins/local.ts";
import { nfs } from "../../plugins/nfs.ts";
import type { VolumePlugin } from "../../plugins/plugin.ts";
import { projectedVolumes } from "../../plugins/projected/projected.ts";
import { PluginRegistry } from "../../plugins/registry.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { Config } from "../config/settings.ts";
import { Admission } from "../pods/admission/admission.ts";
import { type Abilities, securityModules } from "../pods/admission/needs.ts";
import type { Engine } from "../pods/context.ts";
import { startHousekeeping } from "../pods/housekeeping.ts";
import { problemKeeper } from "../pods/lifecycle/last-problems.ts";
import type { PodManager } from "../pods/lifecycle/manager.ts";
import { changeMode, type FoundPod, findPods, type Mode } from "../pods/lifecycle/records.ts";
import { runningContainers } from "../pods/lifecycle/running.ts";
import type { RuntimeInfo } from "../pods/runtime/runtime.ts";
import { podReport } from "../pods/status/report.ts";
import type { LiveObjects } from "../sources/objects.ts";
import type { Source } from "../sources/source.ts";
import { ObjectStore } from "../sources/store.ts";
import { Claims } from "../standalone/claims/claims.ts";
import { ClaimRecords } from "../standalone/claims/records.ts";
import { ActualState } from "../volumes/actual-state.ts";
import { assembleVolumes, type Volumes } from "../volumes/assemble.ts";
import { VolumeMonitor } from "../volumes/health/monitor.ts";
import { diskLedger, NO_LEDGER } from "../volumes/recovery/ledger.ts";
import { rebuild, survey } from "../volumes/recovery/reconstruction.ts";
import { describeMachine } from "./facts.ts";
import { lockRoot, prepareRoot, refuseForeignPods, refuseLiveKubelet, rememberSettings } from "./root.ts";
import { Reporter, type ReporterOptions } from "./status/reporter.ts";
import { type NodeStatus, nodeStatus } from "./status/status.ts";

/** A call that starts something and takes longer than this is stuck, and gives up its turn. */
const START_LEASE_MS = 3000;
/** A source, a driver or a runtime that is slow to answer at start does not hold up the others. */
const FIRST_ANSWER_MS = 1000;
const DRIVERS = "drivers";

export interface AgentOptions extends ReporterOptions {
  /** In place of those that the configuration names. */
  sources?: Source[];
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

/** With `readOnly`, a root directory that may not be read is taken to be empty, and no record is ever written. */
export async function assemble(
  config: Config,
  options: Omit<AgentOptions, "sources"> & { readOnly: boolean },
): Promise<NodeParts> {
  const { log, readOnly, singleUser } = options;
  const { operationTimeoutMs: deadlineMs, republishMs } = config;
  const layout = new Layout(config.rootDir);
  const host = new Host({ layout, log, singleUser, patienceMs: Math.min(deadlineMs, 30_000) });
  const [machine, boot, store, topics] = [describeMachine(config), bootId(), new ObjectStore(), new Topics()];
  const reporter = new Reporter(options, store);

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
    ? new (await import("../cluster/cluster.ts")).Cluster(config, host, machine, { readOnly })
    : undefined;
  const objects =
    cluster?.objects ??
    new Claims({
      ...{ host, store, records, drivers, flex, deadlineMs, node: machine, rehearsal: readOnly },
      isInUse: (volume) => volumeParts.volumeView.isInUse(volume),
      onOperation: reporter.operation,
      onProblems: reporter.claim,
    });
  const claims = objects instanceof Claims ? objects : undefined;
  const registry = new PluginRegistry(
    [
      emptyDir(host, machine),
      hostPath(host),
      nfs(host),
      local(host),
      ...projectedVolumes(host, machine, cluster?.tokens),
      csi({ host, drivers, objects, republishMs, cluster, nodeName: machine.name }),
      ...(options.plugins?.(host) ?? []),
    ],
    [flexVolumes(host, flex, machine.name)],
  );

  const notes: Problem[] = [];
  let [actual, found] = [new ActualState(), new Map<string, FoundPod>()];
  try {
    const table = MountTable.read(layout.links);
    [actual, found] = [rebuild(survey(layout, registry, table), (path) => !!table.at(path), boot), findPods(layout)];
    records.load();
  } catch (error) {
    if (!readOnly || !hasCode(error, "EACCES")) throw error;
    notes.push({
      reason: "Assumed",
      message: `assumed that nothing is mounted yet, since only root may read ${layout.root}`,
    });
  }
  const volumeParts: Volumes = assembleVolumes({
    ...{ actual, registry, host, objects, deadlineMs, node: machine, clock: realClock },
    attacher: cluster && (config.controllerAttaches ? "controller" : "node"),
    beforeExpand: cluster?.beforeExpand,
    ledger: readOnly ? NO_LEDGER : diskLedger(host, layout, boot),
  });
  volumeParts.volumeView.onAttempt((attempt) => {
    const { operation, failure } = attempt;
    reporter.attempt(attempt);
    if (!failure && operation.op === "expand")
      claims?.noteExpanded(operation.wanted.name, operation.wanted.growth?.to ?? 0);
    if (!failure && !("wanted" in operation)) claims?.sweep();
  });

  const fixed = {
    ...securityModules(),
    allowedUnsafeSysctls: config.allowedUnsafeSysctls,
    clusterDomain: config.clusterDomain,
  };
  return {
    ...{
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
      ...volumeParts,
      found,
      reporter,
      notes,
    },
    reconstructed: {
      total: actual.mounts().length,
      unidentified: actual.mounts().filter((it) => it.unidentified).length,
    },
    mode: config.kubeconfig ? "cluster" : "standalone",
    abilities: (runtime) => ({ ...fixed, runtime }),
    driverChanged: events.onChange,
    onDriverChange: (listener) => topics.subscribe(DRIVERS, listener),
  };
}

async function createEngine({
  config,
  host,
  machine,
  found,
  abilities,
  driverChanged,
}: NodeParts): Promise<Engine | undefined> {
  if (config.runtimeEndpoint === "none") return undefined;
  const [{ CriClient }, { Runtime }, { Images }, { Cgroups }, { Devices }] = await Promise.all([
    import("../../cri/client.ts"),
    import("../pods/runtime/runtime.ts"),
    import("../pods/images/images.ts"),
    import("../pods/containers/cgroups.ts"),
    import("../pods/devices/allocations.ts"),
  ]);
  const client = new CriClient({
    endpoint: config.runtimeEndpoint,
    imageEndpoint: config.imageEndpoint,
    timeoutMs: config.runtimeTimeoutMs,
  });
  const runtime = new Runtime(client, config.rootDir, host.log);
  const parallelPulls = config.maxParallelImagePulls || (config.serializeImagePulls ? 1 : Number.POSITIVE_INFINITY);
  return {
    runtime,
    images: new Images(client, config.rootDir, parallelPulls),
    cgroups: new Cgroups(config, host),
    devices: new Devices(host, machine, (uid) => found.has(uid), driverChanged),
    starts: new Limiter(2 * availableParallelism(), START_LEASE_MS),
    abilities: () => abilities(runtime.info),
  };
}

async function configuredSources({
  config,
  host,
}: NodeParts): Promise<{ sources: Source[]; flushed(): Promise<void> }> {
  const { ManifestMemory } = await import("../sources/manifests/memory.ts");
  const memory = new ManifestMemory(host);
  const sources: Source[] = [];
  if (config.manifestPath) {
    const { DirectorySource } = await import("../sources/manifests/directory-source.ts");
    sources.push(new DirectorySource(config.manifestPath, memory, config.fileCheckMs));
  }
  if (config.manifestUrl) {
    const { UrlSource } = await import("../sources/manifests/url-source.ts");
    sources.push(
      new UrlSource({ url: config.manifestUrl, headers: config.manifestUrlHeaders }, memory, config.httpCheckMs),
    );
  }
  return { sources, flushed: () => memory.flushed() };
}

/** Finds the drivers, and follows them until `signal` aborts. Resolves when each has had its chance to answer. */
export async function startDrivers(
  { config, host, drivers, flex, cluster }: NodeParts,
  signal: AbortSignal,
): Promise<void> {
  await Promise.all([
    flex.watch(signal),
    new Registrations(drivers, async (driver) => cluster?.announce(driver)).watch(host.layout.pluginRegistry, signal),
    ...config.csiEndpoints.map((endpoint) => drivers.keep(endpoint.replace("unix://", ""), signal)),
  ]);
}

export interface Agent extends NodeParts {
  pods: PodManager;
  monitor: VolumeMonitor;
  engine?: Engine;
  status(): NodeStatus;
  /** Leaves every pod and mount as it is. */
  stop(): Promise<void>;
}

/** Resolves once the state has been rebuilt and the sources have had a first read. */
export async function startAgent(given: Config, options: AgentOptions): Promise<Agent> {
  const layout = new Layout(given.rootDir);
  // The guards come before the lock, whose file would be a change to someone else's directory.
  await refuseLiveKubelet(layout);
  if (!given.kubeconfig && !given.takeOver) refuseForeignPods(layout, findPods(layout));
  const unlock = lockRoot(layout);

  const parts = await assemble(given, { ...options, readOnly: false });
  const { config, mode, host, store, volumes, machine, found, claims, cluster, drivers, flex, reporter } = parts;
  const { volumeView, populator } = parts;
  const stop = stopper();
  const monitor: VolumeMonitor = new VolumeMonitor(host, parts.registry, parts.volumeCore, (uid) =>
    runningContainers(pods.worker(uid)),
  );
  const [{ PodManager }, engine, configured] = await Promise.all([
    import("../pods/lifecycle/manager.ts"),
    createEngine(parts),
    configuredSources(parts),
    prepareRoot(host),
  ]);
  const manifests = options.sources ?? configured.sources;
  const sources = [...manifests, ...(cluster ? [cluster.source] : [])];
  for (const source of sources) store.expect(source.name);
  const foreign = [...found.values()].filter((pod) => pod.mode !== mode);
  await Promise.all([
    rememberSettings(host, config),
    ...foreign.map((pod) => changeMode(host, pod, mode).catch(() => {})),
  ]);

  const pods: PodManager = new PodManager({
    store,
    admission: engine && new Admission(machine, engine.abilities),
    onOperation: ({ name, uid }, op) =>
      reporter.operation({ op, pod: name, podUid: uid, ...(op === "removePodDir" && { path: layout.pod(uid) }) }),
    context: {
      ...parts,
      monitor,
      engine,
      events: reporter.events,
      services: (pod) => cluster?.services(pod) ?? new Map(),
    },
  });
  pods.onChange((worker) => {
    reporter.pod(worker, volumeView);
    if (!pods.worker(worker.uid)) claims?.sweep();
  });
  const driverReports = (): DriverReport[] =>
    [drivers, flex, engine?.devices.plugins].flatMap((it) => it?.reports() ?? []);
  parts.onDriverChange(() => {
    const topology = Object.assign({}, ...[...drivers.nodes().values()].map((node) => node.topology));
    if (!cluster && Object.entries(topology).some(([key, value]) => machine.labels[key] !== value)) {
      Object.assign(machine.labels, topology);
      void rememberSettings(host, { ...config, nodeLabels: { ...config.nodeLabels, ...topology } });
    }
    reporter.drivers(driverReports());
    cluster?.keeper?.changed();
    populator.driversChanged();
    claims?.retryNow();
    pods.readmit();
    pods.retryAll();
  });

  reporter.keepProblems = problemKeeper(host);
  reporter.clusterEvents = cluster?.events;
  cluster?.join({ ...parts, pods, runtime: engine?.runtime });
  if (!cluster) engine?.runtime.setPodCidr(config.podCidr);

  const startManifests = async (): Promise<unknown> => {
    // Reading the manifests overwrites the memory of which version of each static pod ran last.
    await cluster?.staticPods.saved();
    // A static pod that a kubelet has started is known only by its sandbox, and must not be started a second time.
    const running =
      cluster && found.size > 0 && manifests.length > 0 ? await engine?.runtime.staticSandboxes() : undefined;
    for (const [uid, sandbox] of running ?? []) if (found.has(uid)) cluster?.staticPods.offer(uid, sandbox);
    return Promise.all(
      manifests.map((source) =>
        source.start((update) => store.applyInTurns(source.name, cluster?.staticPods.translate(update) ?? update)),
      ),
    );
  };
  const firstAnswers = [
    startManifests(),
    cluster?.source.start((update) => store.apply(cluster.source.name, update)),
    engine?.runtime.start((uid) => pods.noteSandbox(uid)),
    startDrivers(parts, stop.signal),
    engine?.devices.plugins
      .start()
      .catch((error) => host.log.warn({ error: String(error) }, "device plugins cannot register")),
  ];
  await withinMs(FIRST_ANSWER_MS, Promise.all(firstAnswers));
  pods.start(found.values());
  claims?.start((uid) => !pods.worker(uid));
  volumes.start();
  monitor.start(config.volumeStatsMs);
  startHousekeeping({ ...parts, monitor }, pods, engine, stop.signal);

  return {
    ...{ ...parts, pods, monitor, engine },
    status() {
      const trouble = engine?.runtime.trouble;
      const view = { store, volumeView, monitor };
      const node = {
        name: machine.name,
        mode,
        root: layout.root,
        runtime: config.runtimeEndpoint,
        agentRunning: true,
        synced: volumeView.desired.synced,
      };
      const reports = {
        pods: pods.workers.map((worker) => podReport(worker, view)),
        volumes: volumeView.deviceReports(),
        claims: claims?.reports() ?? [],
      };
      const own = [trouble ? { reason: "RuntimeUnavailable", message: trouble } : [], cluster?.problems ?? []].flat();
      return nodeStatus({ node, ...reports, drivers: driverReports() }, store, own);
    },
    async stop() {
      await Promise.all(sources.map((source) => source.stop()));
      pods.stop();
      // A start that is cut off may leave a task behind in the runtime.
      await withinMs(2000, engine?.runtime.startsEnded());
      monitor.stop();
      engine?.runtime.stop();
      engine?.devices.plugins.stop();
      await withinMs(2000, Promise.all([volumes.stop(), claims?.stop(), configured.flushed()]));
      stop.abort(new Error("the agent is stopping"));
      cluster?.stop();
      host.close();
      unlock();
    },
  };
}
