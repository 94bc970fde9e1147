import type { SandboxState } from "../../../cri/state.ts";
import type { StaticPods } from "../../cluster/pods/static-pods.ts";
import type { FoundPod } from "../../pods/lifecycle/records.ts";

/** By the UIDs of their pods. */
export type StaticSandboxes = Map<string, Pick<SandboxState, "name" | "namespace">>;

/** For before the manifests are read. A sandbox without a trace under this root is another kubelet's. */
export function adoptStaticPods(
  staticPods: StaticPods,
  sandboxes: StaticSandboxes | undefined,
  found: Map<string, FoundPod>,
): void {
  for (const [uid, sandbox] of sandboxes ?? []) if (found.has(uid)) staticPods.offer(uid, sandbox);
}
