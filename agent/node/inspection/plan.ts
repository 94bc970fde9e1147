import { fullName } from "../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../lib/problem.ts";
import { counted } from "../../../lib/text/terminal.ts";
import { MountTable } from "../../../plugins/host/mounts/mount-table.ts";
import { dryRun, type Plan } from "../../plan/dry-run.ts";
import { leakedMounts } from "../../plan/leaks.ts";
import { Admission } from "../../pods/admission/admission.ts";
import { foreignPods, kubeletIsLive } from "../root/guards.ts";
import type { Inspection } from "./inspection.ts";

/** What a live kubelet has left undone: mounts that it has lost track of, and volumes that its pods still wait for. */
function auditKubelet({ host, volumeView, handshake, store, cluster }: Inspection): Problem[] {
  handshake.markVolumesAsReportedInUse(cluster?.reportedInUse ?? []);
  const waiting = store.list("Pod").flatMap((pod) => {
    const stuck = volumeView
      .report(pod.metadata.uid)
      .filter(({ state, problem, plugin }) => state !== "mounted" && !problem && plugin !== "kubernetes.io/host-path");
    return (volumeView.desired.pod(pod.metadata.uid) ? stuck : []).map(({ name, waitingFor }) => {
      const message = `the kubelet has not mounted it${waitingFor ? `; it is waiting for ${waitingFor}` : ""}`;
      return { reason: "VolumeNotMounted", message, pod: fullName(pod), volume: name };
    });
  });
  return [...waiting, ...leakedMounts(MountTable.read(), host.layout, volumeView, store)];
}

export async function planFor(node: Inspection): Promise<Plan> {
  const { config, machine, runtime, host, found } = node;
  const admission =
    config.runtimeEndpoint === "none" ? undefined : new Admission(machine, () => node.abilities(runtime?.info));
  const beside = node.cluster && !node.clusterUnread && (await kubeletIsLive(host.layout));
  const plan = await dryRun({
    ...node,
    admission,
    running: runtime?.pods,
    audit: beside ? () => auditKubelet(node) : undefined,
  });
  const foreign = node.mode === "standalone" && !config.takeOver ? foreignPods(found).length : 0;
  if (foreign > 0) {
    const owner = (await kubeletIsLive(host.layout)) ? "a running kubelet" : "a kubelet or of cluster mode";
    const message = `${host.layout.root} holds ${counted(foreign, "pod")} of ${owner}, so "run" refuses it without --take-over. To compare with the cluster, give --kubeconfig`;
    plan.notes.push({ reason: "ForeignPods", message });
  }
  return { ...plan, notes: [...plan.notes, ...node.notes] };
}
