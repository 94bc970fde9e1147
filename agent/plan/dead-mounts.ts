import { withinMs } from "../../lib/async/clock.ts";
import type { Problem } from "../../lib/problem.ts";
import type { Host } from "../../plugins/host/host.ts";
import type { PodReport } from "../pods/status/report.ts";

/** The pods' mounts that have lost their server or daemon, or give no answer in time. */
export async function deadMounts(host: Host, pods: PodReport[], patienceMs: number): Promise<Problem[]> {
  const remote = await host.remoteMounts();
  const suspects = pods.flatMap(({ pod, volumes }) =>
    volumes.flatMap(({ name, path = "" }) => (remote.has(path) ? { pod, volume: name, path } : [])),
  );
  const conditions = new Map<string, string>();
  const ask = async ({ path }: { path: string }): Promise<unknown> =>
    conditions.set(path, await host.conditionOf(path));
  await withinMs(patienceMs, Promise.allSettled(suspects.map(ask)));
  return suspects.flatMap(({ path, ...about }) => {
    const condition = conditions.get(path);
    if (condition === "sound" || condition === "gone") return [];
    const cause = condition
      ? "is dead: it has lost its server or daemon"
      : "does not answer; its server or daemon may be down";
    return { ...about, reason: "MountNotResponding", message: `${path} ${cause}` };
  });
}
