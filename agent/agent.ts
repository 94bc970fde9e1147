/** The one file that wires the agent together. Heavy packages are loaded only by the parts that need them. */
import { availableParallelism } from "node:os";
import { emptyDir } from "../plugins/empty-dir.ts";
import { hasCode } from "../plugins/errors.ts";
import { Host } from "../plugins/host/host.ts";
import { MountTable } from "../plugins/host/mount-table.ts";
import { hostPath } from "../plugins/host-path.ts";
import { Layout } from "../plugins/layout.ts";
import { local } from "../plugins/local.ts";
import type { Log } from "../plugins/log.ts";
import { nfs } from "../plugins/nfs.ts";
import { fullName } from "../plugins/objects.ts";
import type { VolumePlugin } from "../plugins/plugin.ts";
import { projectedVolumes } from "../plugins/projected/projected.ts";
import { PluginRegistry } from "../plugins/registry.ts";
import { realClock, withinMs } from "./clock.ts";
import type { Config } from "./config/settings.ts";
import { Limiter } from "./limiter.ts";
import { describeMachine, type Machine } from "./node-facts.ts";
import { describeOperation, type PlannedOperation } from "./plan/operation.ts";
import { Admission } from "./pods/admission.ts";
import type { Engine } from "./pods/context.ts";
import type { PodManager } from "./pods/manager.ts";
import { type Abilities, securityModules } from "./pods/needs.ts";
import { changeMode, type FoundPod, findPods, type Mode } from "./pods/records.ts";
import type { RuntimeInfo } from "./pods/runtime.ts";
import { type Problem, ProblemLog } from "./problem.ts";
import { bootId } from "./records.ts";
import { canonical, lockRoot, prepareRoot, refuseForeignPods, refuseLiveKubelet, rememberSettings } from "./root.ts";
import type { LiveObjects } from "./sources/objects.ts";
import type { Source } from "./sources/source.ts";
import { ObjectStore } from "./sources/store.ts";
import { deviceReports, type NodeStatus, nodeStatus, podReport, volumeProblems } from "./status.ts";
import { ActualState } from "./volumes/actual-state.ts";
import { diskLedger, type Ledger } from "./volumes/ledger.ts";
import { VolumeManager } from "./volumes/manager.ts";
import { VolumeMonitor } from "./volumes/monitor.ts";
import type { Attempt } from "./volumes/reconciler.ts";
import { rebuild, survey } from "./volumes/reconstruction.ts";

/** A call that starts something and takes longer than this is stuck, and gives up its turn. */
const START_LEASE_MS = 3000;
/** A source that is slow to answer at start does not hold up the others. */
const FIRST_READ_MS = 1000;

export interface AgentOptions {
  log: Log;
  /** In place of those that the configuration names. */
  sources?: Source[];
  plugins?(host: Host): VolumePlugin[];
  /** Called for each operation that has succeeded. */
  onOperation?(operation: PlannedOperation): void;
  singleUser?: boolean;
}

/** The node as it is found. Making this changes nothing on the machine. */
export interface NodeParts {
  config: Config;
  mode: Mode;
  boot: string;
  host: Host;
  machine: Machine;
  store: ObjectStore;
  objects: LiveObjects;
  registry: PluginRegistry;
  volumes: VolumeManager;
  found: Map<string, FoundPod>;
  /** What could not be seen. */
  notes: Problem[];
  abilities(runtime: RuntimeInfo | undefined): Abilities;
}

const NO_LEDGER: Ledger = { saveMount: async () => {}, saveDevice: async () => {} };

/** With `readOnly`, a root directory that may not be read is taken to be empty, and no record is ever written. */
export function assemble(
  given: Config,
  options: Omit<AgentOptions, "sources"> & { readOnly: boolean; onAttempt?(attempt: Attempt): void },
): NodeParts {
  const config = { ...given, rootDir: canonical(given.rootDir) };
  const { log, readOnly, singleUser } = options;
  const layout = new Layout(config.rootDir);
  const host = new Host({ layout, log, singleUser, patienceMs: Math.min(config.operationTimeoutMs, 30_000) });
  const [machine, boot] = [describeMachine(config), bootId()];
  const store = new ObjectStore();
  const objects = store;
  const registry = new PluginRegistry([
    emptyDir(host, machine),
    hostPath(host),
    nfs(host),
    local(host),
    ...projectedVolumes(host, machine),
    ...(options.plugins?.(host) ?? []),
  ]);

  const notes: Problem[] = [];
  let [actual, found] = [new ActualState(), new Map<string, FoundPod>()];
  try {
    const table = MountTable.read();
    [actual, found] = [rebuild(survey(layout, registry, table), (path) => !!table.at(path), boot), findPods(layout)];
  } catch (error) {
    if (!readOnly || !hasCode(error, "EACCES")) throw error;
    notes.push({
      reason: "Assumed",
      message: `assumed that nothing is mounted yet, since only root may read ${layout.root}`,
    });
  }
  const volumes = new VolumeManager({
    ...{ actual, registry, host, objects, node: machine, clock: realClock, onAttempt: options.onAttempt },
    ledger: readOnly ? NO_LEDGER : diskLedger(host, layout, boot),
    deadlineMs: config.operationTimeoutMs,
  });
  const fixed = {
    ...securityModules(),
    allowedUnsafeSysctls: config.allowedUnsafeSysctls,
    clusterDomain: config.clusterDomain,
  };
  const mode = config.kubeconfig ? "cluster" : "standalone";
  return {
    config,
    mode,
    boot,
    host,
    machine,
    store,
    objects,
    registry,
    volumes,
    found,
    notes,
    abilities: (runtime) => ({ ...fixed, runtime }),
  };
}

async function createEngine({ config, host, abilities }: NodeParts): Promise<Engine | undefined> {
  if (config.runtimeEndpoint === "none") return undefined;
  const [{ CriClient }, { Runtime }, { Images }, { Cgroups }] = await Promise.all([
    import("../cri/client.ts"),
    import("./pods/runtime.ts"),
    import("./pods/images.ts"),
    import("./pods/cgroups.ts"),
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
    starts: new Limiter(2 * availableParallelism(), START_LEASE_MS),
    abilities: () => abilities(runtime.info),
  };
}

async function configuredSources({
  config,
  host,
}: NodeParts): Promise<{ sources: Source[]; flushed(): Promise<void> }> {
  const { ManifestMemory } = await import("./sources/manifests/memory.ts");
  const memory = new ManifestMemory(host);
  const sources: Source[] = [];
  if (config.manifestPath) {
    const { DirectorySource } = await import("./sources/manifests/directory-source.ts");
    sources.push(new DirectorySource(config.manifestPath, memory, config.fileCheckMs));
  }
  if (config.manifestUrl) {
    const { UrlSource } = await import("./sources/manifests/url-source.ts");
    sources.push(
      new UrlSource({ url: config.manifestUrl, headers: config.manifestUrlHeaders }, memory, config.httpCheckMs),
    );
  }
  return { sources, flushed: () => memory.flushed() };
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
  const { log } = options;
  const layout = new Layout(canonical(given.rootDir));
  const mustBeAlone = !given.kubeconfig && !given.takeOver;
  // The guards come before the lock, whose file would be a change to someone else's directory.
  await refuseLiveKubelet(layout);
  if (mustBeAlone) refuseForeignPods(layout, findPods(layout));
  const unlock = lockRoot(layout);

  const report = (operation: PlannedOperation): void => {
    const { op, pod, volume, plugin, claim } = operation;
    log.info({ op, pod, claim, volume, plugin }, op);
    options.onOperation?.(operation);
  };
  const problems = new ProblemLog(log);
  const onAttempt = ({ operation, failure }: Attempt): void => {
    if (!failure) describeOperation(operation).forEach(report);
    // With a pod, the failure is logged as that pod's problem.
    if ("device" in operation)
      problems.report(
        operation.volume,
        failure ? [{ reason: failure.reason, message: failure.message, volume: operation.device.name }] : [],
      );
  };
  const parts = assemble(given, { ...options, readOnly: false, onAttempt });
  const { config, mode, host, store, volumes, machine, found } = parts;
  const monitor = new VolumeMonitor(host, volumes);
  const [{ PodManager }, engine, configured] = await Promise.all([
    import("./pods/manager.ts"),
    createEngine(parts),
    configuredSources(parts),
    prepareRoot(host),
  ]);
  const sources = options.sources ?? configured.sources;
  for (const source of sources) store.expect(source.name);
  await Promise.all([
    rememberSettings(host, config),
    ...[...found.values()].flatMap((pod) => (pod.mode === mode ? [] : changeMode(host, pod, mode).catch(() => {}))),
  ]);

  const pods = new PodManager({
    store,
    admission: engine && new Admission(machine, engine.abilities),
    onOperation: ({ name, uid }, op) =>
      report({ op, pod: name, podUid: uid, ...(op === "removePodDir" && { path: layout.pod(uid) }) }),
    context: {
      ...{ ...parts, monitor, engine },
      services: () => new Map(),
      events: (pod, container) => (type, reason, message) => {
        // What goes wrong at a start is logged as a problem, once.
        const level =
          type === "Warning" && /Hook$|^(Evicted|DeadlineExceeded|Device)/.test(reason)
            ? "warn"
            : reason === "Pulling" || reason === "Killing"
              ? "info"
              : "debug";
        log[level]({ pod: fullName(pod), container, reason }, message);
      },
    },
  });
  pods.onChange((worker) => {
    const troubled =
      worker.refusal || worker.failure || worker.containers?.isTroubled || worker.ending?.phase === "Failed";
    const own = troubled
      ? podReport(worker, { store, volumes }).problems
      : volumeProblems(volumes.report(worker.uid)).map((it) => store.locate(worker.uid, { ...it, pod: worker.name }));
    problems.report(worker.uid, own);
  });
  store.onChange(({ units }) => {
    for (const unit of units) {
      problems.report(unit, store.problems([unit]));
      problems.report(`notes ${unit}`, store.notes([unit]), "info");
    }
  });

  const sandboxes = new Set<string>();
  let noteSandbox = (uid: string): void => void sandboxes.add(uid);
  const firstReads = Promise.all(sources.map((source) => source.start((update) => store.apply(source.name, update))));
  await Promise.all([
    withinMs(FIRST_READ_MS, firstReads),
    withinMs(
      FIRST_READ_MS,
      engine?.runtime.start((uid) => noteSandbox(uid)),
    ),
  ]);
  pods.start(found.values());
  noteSandbox = (uid) => pods.noteSandbox(uid);
  sandboxes.forEach(noteSandbox);
  volumes.start();
  monitor.start(config.volumeStatsMs);

  return {
    ...{ ...parts, pods, monitor, engine },
    status() {
      const trouble = engine?.runtime.trouble;
      const view = { store, volumes, monitor };
      const node = {
        name: machine.name,
        mode,
        root: layout.root,
        runtime: config.runtimeEndpoint,
        agentRunning: true,
        synced: volumes.synced,
      };
      const all = {
        node,
        pods: pods.workers.map((worker) => podReport(worker, view)),
        volumes: deviceReports(view),
        claims: [],
        drivers: [],
      };
      return nodeStatus(all, store, trouble ? [{ reason: "RuntimeUnavailable", message: trouble }] : []);
    },
    async stop() {
      await Promise.all(sources.map((source) => source.stop()));
      pods.stop();
      monitor.stop();
      engine?.runtime.stop();
      await withinMs(2000, Promise.all([volumes.stop(), configured.flushed()]));
      host.close();
      unlock();
    },
  };
}
