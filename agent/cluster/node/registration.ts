import { unlessStatus } from "../api/api.ts";
import { firstTaints, PROVIDED_ADDRESS, providedAddress } from "./cloud-provider.ts";
import { type KeeperParts, type Node, nodePath } from "./node.ts";

const MANAGED = "volumes.kubernetes.io/controller-managed-attach-detach";
/** The labels that the kubelet keeps up on a Node that exists. All others are the cluster's from then on. */
const KEPT_LABELS =
  /^((beta\.)?kubernetes\.io\/(hostname|os|arch|instance-type)|node\.kubernetes\.io\/instance-type|(topology|failure-domain\.beta)\.kubernetes\.io\/(zone|region))$/;

function rejoin(
  { api, machine, log }: KeeperParts,
  node: Node,
  wanted: Record<string, string | undefined>,
): Promise<Node> {
  const differing = Object.entries(machine.ownLabels).filter(([key, value]) => node.metadata.labels?.[key] !== value);
  const passedOver = differing.map(([key]) => key).filter((key) => !KEPT_LABELS.test(key));
  if (passedOver.length > 0)
    log.info(
      { labels: passedOver.join() },
      '--node-labels counts only for a new Node; use "kubectl label" on this one',
    );
  const labels = Object.fromEntries(differing.filter(([key]) => KEPT_LABELS.test(key)));
  const annotations = Object.fromEntries(Object.entries(wanted).map(([key, value]) => [key, value ?? null]));
  return api.patch<Node>(nodePath(machine), { metadata: { labels, annotations } });
}

/** Makes the Node, or brings the one that exists up to date. */
export async function register(parts: KeeperParts): Promise<Node> {
  const { api, config, machine } = parts;
  const annotations = {
    [MANAGED]: config.controllerAttaches ? "true" : undefined,
    [PROVIDED_ADDRESS]: providedAddress(config),
  };
  const existing = await api.get<Node>(nodePath(machine)).catch(config.registerNode ? unlessStatus(404) : undefined);
  if (existing) return rejoin(parts, existing, annotations);
  const metadata = { name: machine.name, labels: machine.ownLabels, annotations };
  const spec = { taints: firstTaints(config), providerID: config.providerId };
  return api.post<Node>("/api/v1/nodes", { metadata, spec });
}
