/** What the node adds to a pod's spec, for the config of its sandbox. */
import { existsSync } from "node:fs";
import { join } from "node:path";
import { sandboxConfig } from "../../../../cri/configs.ts";
import type { SandboxConfig } from "../../../../cri/generated/runtime/v1/SandboxConfig.ts";
import type { SecurityInputs } from "../../../../cri/security.ts";
import type { Pod } from "../../../../lib/kubernetes/objects.ts";
import { namesIn } from "../../../../lib/records.ts";
import { cgroupDriverOf, type Engine, type PodContext } from "../../context.ts";
import { logDirectoryOf } from "../../lifecycle/directory.ts";
import { dnsOf, dnsOmissions, hostnameOf, wantsClusterDns } from "../network.ts";
import { podResources } from "../resources.ts";
import { podLabel } from "./events.ts";

const CPUS = "/sys/devices/system/cpu";
const NO_CLUSTER_DNS =
  'kubelet does not have ClusterDNS IP configured and cannot create Pod using "ClusterFirst" policy. Falling back to "Default" policy.';

function thermalThrottles(): string[] {
  if (!existsSync(`${CPUS}/cpu0/thermal_throttle`)) return [];
  const paths = namesIn(CPUS).map((name) => join(CPUS, name, "thermal_throttle"));
  return paths.filter((path) => existsSync(path));
}

export function securityInputsOf(pod: Pod, { config, host, volumes }: PodContext): SecurityInputs {
  return {
    extraGroups: volumes.extraGroups(pod),
    seccompRoot: join(host.layout.root, "seccomp"),
    seccompDefault: config.seccompDefault,
    extraMaskedPaths: thermalThrottles(),
  };
}

export function sandboxConfigOf(pod: Pod, context: PodContext, { cgroups }: Engine, attempt: number): SandboxConfig {
  const { config, host, mode } = context;
  return sandboxConfig(pod, {
    ...securityInputsOf(pod, context),
    attempt,
    hostname: hostnameOf(pod, config.clusterDomain),
    logDirectory: logDirectoryOf(config.podLogsDir, pod.metadata),
    dns: dnsOf(pod, config),
    cgroupParent: cgroups.parentOf(pod, cgroupDriverOf(context)),
    resources: podResources(pod, config),
    root: host.layout.root,
    source: mode === "cluster" && pod.metadata.resourceVersion ? "api" : "file",
  });
}

export function tellOfDns(pod: Pod, { config, events, mode }: PodContext): void {
  const tell = events(pod);
  // On a machine of its own, the node's resolver is the usual one.
  if (mode === "cluster" && wantsClusterDns(pod) && config.clusterDns.length === 0)
    tell("Warning", "MissingClusterDNS", `pod: "${podLabel(pod)}". ${NO_CLUSTER_DNS}`);
  for (const message of dnsOmissions(pod, config)) tell("Warning", "DNSConfigForming", message);
}
