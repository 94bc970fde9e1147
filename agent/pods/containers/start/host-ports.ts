import { hostPorts } from "../../../../cri/configs.ts";
import type { SandboxState } from "../../../../cri/state.ts";
import type { Pod } from "../../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../../lib/problem.ts";
import type { NetworkGate } from "../../runtime/network-gate.ts";

/** Without a plugin for them, the runtime drops a sandbox's host ports and says nothing. */
export async function unmappedHostPorts(
  pod: Pod,
  sandbox: SandboxState,
  network: NetworkGate,
): Promise<Problem | undefined> {
  const ports = sandbox.hostNetwork ? [] : hostPorts(pod).map(({ hostPort, protocol }) => `${hostPort}/${protocol}`);
  if (ports.length === 0 || (await network.mapsPorts()) !== false) return undefined;
  const message = `hostPort ${ports.join(", ")} has no effect, unless the network plugin serves it by itself: no plugin in the runtime's CNI config has the capability portMappings. Add portmap there, and make the pod anew`;
  return { reason: "HostPortNotMapped", message };
}
