/** What it takes to run containers. Its code is loaded only on a node that has a runtime. */
import { availableParallelism } from "node:os";
import { Limiter } from "../../../lib/async/limiter.ts";
import type { Engine } from "../../pods/context.ts";
import type { NodeParts } from "./parts.ts";

/** A call that starts something and takes longer than this is stuck, and gives up its turn. */
const START_LEASE_MS = 3000;

export async function createEngine(parts: NodeParts): Promise<Engine | undefined> {
  const { config, host, machine, found, abilities, driverChanged } = parts;
  if (config.runtimeEndpoint === "none") return undefined;
  const [{ CriClient }, { Runtime }, { Images }, { Cgroups }, { Devices }] = await Promise.all([
    import("../../../cri/client.ts"),
    import("../../pods/runtime/runtime.ts"),
    import("../../pods/images/images.ts"),
    import("../../pods/containers/cgroups.ts"),
    import("../../pods/devices/allocations.ts"),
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
