import type { Agent } from "../../node/agent.ts";
import type { PodReport } from "../../pods/status/report.ts";
import { volumesOf } from "../../pods/status/report.ts";

function volumeStats({ name, claim, usage }: PodReport["volumes"][number], time: string): object[] {
  if (!usage) return [];
  const { abnormal, ...figures } = usage;
  const [namespace, claimName] = claim?.split("/") ?? [];
  const pvcRef = claim ? { name: claimName, namespace } : undefined;
  return [{ time, name, ...figures, pvcRef, volumeHealthStats: abnormal ? { abnormal: true } : undefined }];
}

export async function summary(agent: Agent): Promise<object> {
  const { monitor, volumeView, config, pods, machine, host } = agent;
  await monitor.measure(volumeView.actual.mounts(), { maxAgeMs: config.volumeStatsMs, waitMs: 2000 });
  const time = new Date().toISOString();
  const statsOf = (uid: string): object[] => volumesOf(uid, agent).flatMap((volume) => volumeStats(volume, time));
  return {
    node: { nodeName: machine.name, fs: { time, ...(await host.usage(host.layout.root, "filesystem")) } },
    pods: pods.workers.flatMap(({ uid, identity, startTime = Date.now() }) =>
      identity
        ? { podRef: identity, startTime: new Date(startTime).toISOString(), containers: [], volume: statsOf(uid) }
        : [],
    ),
  };
}
