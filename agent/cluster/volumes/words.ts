/** Volume events in the kubelet's words, on which alerts and tests match. Where volumelet knows more, that follows. */
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import { claimNameOf } from "../../volumes/populator/resolve.ts";
import type { VolumeReport } from "../../volumes/view/report.ts";

export interface VolumeEvent {
  reason: string;
  message: string;
  /** How often the step has failed. */
  attempts?: number;
}

/** A gRPC status as Go spells it. */
export function goStatus(status: string): string {
  if (status === "OK") return status;
  if (status === "CANCELLED") return "Canceled";
  return status.toLowerCase().replace(/(?:^|_)(.)/g, (_, letter) => letter.toUpperCase());
}

/** From a problem's message to the kubelet's phrase for the same cause. */
const PHRASES: [RegExp, (...found: string[]) => string][] = [
  [/^(ConfigMap|Secret) "([^"]+)" not found/, (kind, name) => `${kind.toLowerCase()} "${name}" not found`],
  [/^the CSI driver (\S+) is not /, (name) => `driver name ${name} not found in the list of registered CSI drivers`],
  [/there is no CSIDriver "(.+)" with (\w+)/, (name, mode) => `volume mode "${mode}" not supported by driver ${name}`],
  [/of CSIDriver "(.+)" do not include (\w+)/, (name, mode) => `volume mode "${mode}" not supported by driver ${name}`],
];

/** For a container whose environment names an object that is missing. */
export const withKubeletsNotFound = (message: string): string =>
  message.replace(
    /^(Error: )?(ConfigMap|Secret)(?= "[^"]+" not found)/,
    (_, start = "", kind) => start + kind.toLowerCase(),
  );

/** The reason of a failure to grow in which the driver was not asked. */
export const RESIZE_HELD = "ResizeHeld";
export const EXPAND_FAILED = "Expander.NodeExpand failed to expand the volume";

/** The cause of a problem, as the kubelet would give it. */
export function kubeletCause(message: string): string {
  const [, driver, method, status = "", words] = /^(\S+) answered (\w+) with ([A-Z_]+): (.*)$/s.exec(message) ?? [];
  if (driver) return `rpc error: code = ${goStatus(status)} desc = ${words} (${driver}, ${method})`;
  for (const [pattern, phrase] of PHRASES) {
    const found = pattern.exec(message);
    if (found) return `${phrase(...found.slice(1))} (${message})`;
  }
  return message;
}

function unable(unmounted: string[], unattached: string[], unprocessed: string[], cause: string): VolumeEvent {
  const lists = `unmounted volumes=[${unmounted.join(" ")}], unattached volumes=[${unattached.join(" ")}], failed to process volumes=[${unprocessed.join(" ")}]`;
  return { reason: "FailedMount", message: `Unable to attach or mount volumes: ${lists}: ${cause}` };
}

/** For volumes that have long been waited for, with nothing that fails. */
export function timeoutEvent(reports: VolumeReport[]): VolumeEvent {
  const waiting = reports.filter(({ state }) => state !== "mounted");
  const unattached = waiting.filter(
    ({ waitReason }) => waitReason === "NotAttached" || waitReason === "NotReportedInUse",
  );
  const names = (list: VolumeReport[]): string[] => list.map(({ name }) => name);
  const waits = waiting.map(({ name, waitingFor = "its turn" }) => `"${name}" waits for ${waitingFor}`);
  return unable(names(waiting), names(unattached), [], `timed out waiting for the condition (${waits.join("; ")})`);
}

/** The kubelet's phrase for a claim that leads to no volume, if that is the problem. */
function claimPhrase(
  pod: Pod,
  name: string,
  { reason, message }: { reason: string; message: string },
): string | undefined {
  const volume = pod.spec.volumes?.find((it) => it.name === name);
  const claim = volume && claimNameOf(pod, volume);
  if (!claim) return undefined;
  const { namespace } = pod.metadata;
  const processing = `error processing PVC ${namespace}/${claim}`;
  if (reason === "ClaimNotBound") return `${processing}: PVC is not bound`;
  if (reason === "ClaimNotFound")
    return `${processing}: failed to fetch PVC from API server: persistentvolumeclaims "${claim}" not found`;
  if (reason === "Forbidden" && message.includes("persistentvolumeclaims"))
    return `${processing}: failed to fetch PVC from API server`;
  if (reason === "ClaimNotOwned")
    return `PVC ${namespace}/${claim} was not created for pod ${namespace}/${pod.metadata.name} (pod is not owner)`;
  const [, mode, list] = /has volumeMode (\w+), .* not in (\w+)$/.exec(message) ?? [];
  return mode && `volume ${name} has volumeMode ${mode}, but is specified in ${list}`;
}

/** The event's reason, and the kubelet's name for the step that fails. */
function stepOf(pod: Pod, { name, state, waitingFor = "", problem }: VolumeReport): [reason: string, step: string] {
  const containers = [...(pod.spec.initContainers ?? []), ...pod.spec.containers];
  const block = containers.some(({ volumeDevices }) => volumeDevices?.some((it) => it.name === name));
  const [op] = waitingFor.split(" ");
  if (state === "unmounting") return ["FailedUnMount", "UnmountVolume.TearDown"];
  if (op === "expand") return ["VolumeResizeFailed", "NodeExpandVolume.NodeExpandVolume"];
  if (problem?.reason === "NodeAffinityMismatch") return ["FailedMount", "MountVolume.NodeAffinity check"];
  if (problem?.reason === "LocalPathNotFound") return ["FailedMount", "MountVolume.NewMounter initialization"];
  if (op === "attach")
    return block ? ["FailedMapVolume", "MapVolume.WaitForAttach"] : ["FailedMount", "MountVolume.WaitForAttach"];
  if (op === "mountDevice")
    return block ? ["FailedMapVolume", "MapVolume.SetUpDevice"] : ["FailedMount", "MountVolume.MountDevice"];
  return block ? ["FailedMapVolume", "MapVolume.MapPodDevice"] : ["FailedMount", "MountVolume.SetUp"];
}

function causeOf({ problem, waitReason, waitingFor }: VolumeReport): string | undefined {
  if (problem?.reason === "NodeAffinityMismatch") return `no matching NodeSelectorTerms (${problem.message})`;
  if (problem && waitingFor?.startsWith("expand ")) return `${EXPAND_FAILED} ${kubeletCause(problem.message)}`;
  if (problem) return kubeletCause(problem.message);
  if (waitReason === "ReadWriteOncePod")
    return `volume uses the ReadWriteOncePod access mode and is already in use by another pod (waiting for ${waitingFor})`;
  return waitReason === "VolumeInUse" ? `waiting for ${waitingFor}` : undefined;
}

/** The event for a pod's volume, if anything is wrong with it. */
export function volumeEvent(pod: Pod, report: VolumeReport): VolumeEvent | undefined {
  const { name, problem } = report;
  if (problem?.reason === RESIZE_HELD) return undefined;
  // A volume that is not for this node has no mount to name it.
  const persistentVolume =
    report.persistentVolume ?? /^PersistentVolume "([^"]+)"/.exec(problem?.message ?? "")?.[1] ?? name;
  if (problem?.reason === "VolumeConditionAbnormal")
    return { reason: problem.reason, message: `Volume ${name}: ${problem.message}` };
  const unusable = problem && claimPhrase(pod, name, problem);
  if (unusable) return unable([name], [], [name], `${unusable} (${problem.message})`);
  const cause = causeOf(report);
  if (cause === undefined) return undefined;
  const [reason, step] = stepOf(pod, report);
  return { reason, message: `${step} failed for volume "${persistentVolume}" : ${cause}`, attempts: problem?.attempts };
}
