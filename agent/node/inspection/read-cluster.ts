import { after } from "../../../lib/async/clock.ts";
import { messageOf, reasonOf, VolumeError } from "../../../lib/errors.ts";
import type { Cluster } from "../../cluster/cluster.ts";
import { type Inspection, PATIENCE_MS } from "./inspection.ts";

/** How long `status` waits for the objects that the pods use, once the API server has listed the pods. */
const OBJECTS_MS = 5000;

/** Reads the cluster if that can be done promptly. An outage is when `status` is needed most. */
export async function readClusterOrGoOn(node: Inspection, cluster: Cluster): Promise<void> {
  const { store, handshake, found, notes } = node;
  const silence = new VolumeError(
    "ApiServerUnreachable",
    `the API server of ${node.config.kubeconfig} gave no answer within ${PATIENCE_MS / 1000} s`,
  );
  let cancel: (() => void) | undefined;
  const limit = new Promise<never>((_, reject) => {
    cancel = after(PATIENCE_MS, () => reject(silence));
  });
  try {
    store.apply(cluster.source.name, await Promise.race([cluster.look(handshake), limit]));
    const late = new VolumeError(
      "ApiServerUnreachable",
      `the API server did not give it within ${OBJECTS_MS / 1000} s`,
    );
    setTimeout(() => cluster.objects.giveUp(late), OBJECTS_MS).unref();
  } catch (error) {
    // Beside a kubelet, an unknown name is a mistake on the command line. After an agent, the Node has been deleted.
    if (reasonOf(error, "") === "NoSuchNode" && ![...found.values()].some(({ mode }) => mode)) throw error;
    node.clusterUnread = true;
    store.expect(cluster.source.name);
    cluster.stop();
    cluster.objects.giveUp(new VolumeError("ApiServerUnreachable", messageOf(error)));
    notes.push({
      reason: "ClusterUnread",
      message: `the cluster's pods are shown as the disk and the runtime have them, without their specs, their readiness or the volumes that were never set up: ${messageOf(error)}`,
    });
  } finally {
    cancel?.();
  }
}
