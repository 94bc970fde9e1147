import { withinMs } from "../../lib/async/clock.ts";
import { startHousekeeping } from "../pods/housekeeping.ts";
import type { Source } from "../sources/source.ts";
import type { Manifests } from "./assembly/manifests.ts";
import { startDrivers } from "./drivers.ts";
import type { Role, RunningNode } from "./modes/role.ts";

/** A source, a driver or a runtime that is slow to answer at start does not hold up the others. */
const FIRST_ANSWER_MS = 1000;
/** How long each stage of stopping waits for work that is under way. */
const LAST_WORK_MS = 2000;

export interface Assembly {
  node: RunningNode;
  role: Role;
  manifests: Manifests;
  /** All sources of pods, the manifests' included. */
  sources: Source[];
  /** Ends what runs in the background. */
  background: AbortController;
}

/** Sources, runtime and drivers come first, so that the pods and the volumes act on what they say. */
export async function startInOrder({ node, role, manifests, background }: Assembly): Promise<void> {
  const { config, host, found, pods, volumes, monitor, engine } = node;
  const firstAnswers = [
    role.startSources(manifests.sources),
    engine?.runtime.start((uid) => pods.noteSandbox(uid)),
    startDrivers(node, background.signal, role.announce),
    engine?.devices.plugins
      .start()
      .catch((error) => host.log.warn({ error: String(error) }, "device plugins cannot register")),
  ];
  await withinMs(FIRST_ANSWER_MS, Promise.all(firstAnswers));
  pods.start(found.values());
  role.podsStarted();
  volumes.start();
  monitor.start(config.volumeStatsMs);
  startHousekeeping(node, pods, engine, background.signal);
}

/** Leaves every pod and mount as it is. */
export async function stopInOrder({ node, role, manifests, sources, background }: Assembly): Promise<void> {
  const { host, pods, volumes, monitor, engine } = node;
  await Promise.all(sources.map((source) => source.stop()));
  pods.stop();
  // A start that is cut off may leave a task behind in the runtime.
  await withinMs(LAST_WORK_MS, engine?.runtime.startsEnded());
  monitor.stop();
  engine?.runtime.stop();
  engine?.devices.plugins.stop();
  await withinMs(LAST_WORK_MS, Promise.all([volumes.stop(), role.finish(), manifests.flushed()]));
  background.abort(new Error("the agent is stopping"));
  role.disconnect();
  host.close();
}
