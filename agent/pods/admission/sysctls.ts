/** Which sysctls a pod may set. */
import { sysctlName } from "../../../cri/configs.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";

const SAFE_SYSCTLS =
  /^(kernel\.shm_rmid_forced|net\.ipv4\.(ip_local_port_range|ip_local_reserved_ports|ip_unprivileged_port_start|ping_group_range|tcp_(syncookies|fin_timeout|keepalive_(time|intvl|probes)|[rw]mem)))$/;
/** Only these are kept apart by a namespace. Any other would change the node. */
const IPC_SYSCTLS = /^(kernel\.(shm|msg|sem$)|fs\.mqueue\.)/;

/** Why the pod may not set this one, if it may not. */
export function sysctlRefusal(pod: Pod, raw: string, allowed: string[]): string | undefined {
  const name = sysctlName(raw);
  const listed = allowed
    .map(sysctlName)
    .some((it) => (it.endsWith("*") ? name.startsWith(it.slice(0, -1)) : it === name));
  if (!name.startsWith("net.") && !IPC_SYSCTLS.test(name)) return "belongs to the whole node";
  if (!SAFE_SYSCTLS.test(name) && !listed) return "not allowlisted: it is unsafe, and not in --allowed-unsafe-sysctls";
  return (name.startsWith("net.") ? pod.spec.hostNetwork : pod.spec.hostIPC)
    ? "would change the node, whose namespace the pod shares"
    : undefined;
}
