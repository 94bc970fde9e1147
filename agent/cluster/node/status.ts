import { release } from "node:os";
import type { V1ContainerImage, V1NodeCondition, V1NodeStatus } from "@kubernetes/client-node";
import { ARCHITECTURE, type Machine } from "../../../lib/kubernetes/machine.ts";
import { bootId } from "../../../lib/records.ts";
import { KUBERNETES_VERSION } from "../../../lib/version.ts";
import type { Config } from "../../config/settings.ts";
import type { Runtime } from "../../pods/runtime/runtime.ts";
import { pressures, textOf } from "./pressure.ts";
import type { Verdict } from "./readiness.ts";

/** None while that is not known: the Node keeps what it has. */
function readyCondition(verdict: Verdict): V1NodeCondition[] {
  if (verdict.is === "unknown") return [];
  if (verdict.is === "unready")
    return [{ type: "Ready", status: "False", reason: "KubeletNotReady", message: verdict.why }];
  return [{ type: "Ready", status: "True", reason: "KubeletReady", message: "kubelet is posting ready status" }];
}

/** None until the runtime has answered. */
function runtimeVersion(runtime: Runtime | undefined): string | undefined {
  if (!runtime) return "none://";
  return runtime.info && `${runtime.info.name}://${runtime.info.version.replace(/^v/, "")}`;
}

/** The kubelet's limits. */
const MAX_IMAGES = 50;
const MAX_IMAGE_NAMES = 5;

/** The largest images, by which the scheduler prefers a node. None if the runtime does not say promptly. */
export async function describeImages(runtime: Runtime | undefined): Promise<V1ContainerImage[] | undefined> {
  const answer = await runtime?.client
    .call("ListImages", {}, { signal: AbortSignal.timeout(1000) })
    .catch(() => undefined);
  return answer?.images
    .map(({ repoDigests, repoTags, size }) => ({
      names: [...repoDigests, ...repoTags].slice(0, MAX_IMAGE_NAMES),
      sizeBytes: Number(size),
    }))
    .sort((a, b) => b.sizeBytes - a.sizeBytes)
    .slice(0, MAX_IMAGES);
}

/** Without times, so that two of them can be compared, and without addresses, which may be another's to set. */
export function describeNode(
  config: Config,
  machine: Machine,
  runtime: Runtime | undefined,
  verdict: Verdict,
): V1NodeStatus {
  return {
    capacity: { ...machine.capacity },
    allocatable: { ...machine.allocatable },
    daemonEndpoints: { kubeletEndpoint: { Port: config.port } as never },
    conditions: [...pressures(config), ...readyCondition(verdict)],
    nodeInfo: {
      machineID: textOf("/etc/machine-id"),
      systemUUID: textOf("/sys/class/dmi/id/product_uuid") || textOf("/etc/machine-id"),
      bootID: bootId(),
      kernelVersion: release(),
      osImage: /^PRETTY_NAME="?([^"\n]*)/m.exec(textOf("/etc/os-release"))?.[1] ?? "Linux",
      containerRuntimeVersion: runtimeVersion(runtime) as string,
      kubeletVersion: `${KUBERNETES_VERSION}+volumelet`,
      kubeProxyVersion: "",
      operatingSystem: "linux",
      architecture: ARCHITECTURE,
    },
  };
}
