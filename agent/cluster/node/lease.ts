import { hasStatus } from "../api/api.ts";
import type { KeeperParts, Owner } from "./node.ts";

const LEASES = "/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases";

export async function renewLease({ api, config, machine }: KeeperParts, owner: Owner): Promise<void> {
  const spec = {
    holderIdentity: machine.name,
    leaseDurationSeconds: config.leaseSeconds,
    renewTime: new Date().toISOString().replace("Z", "000Z"),
  };
  const lease = { metadata: { name: machine.name, ownerReferences: [owner] }, spec };
  try {
    await api.patch(`${LEASES}/${machine.name}`, lease);
  } catch (error) {
    if (!hasStatus(error, 404)) throw error;
    await api.post(LEASES, lease);
  }
}
