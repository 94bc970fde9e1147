import { accessSync, constants } from "node:fs";
import { NOTHING } from "../../../cri/state.ts";
import { messageOf } from "../../../lib/errors.ts";
import type { NodeParts } from "../assembly/parts.ts";
import { type Inspection, PATIENCE_MS } from "./inspection.ts";

async function askRuntime({ config, found, store }: NodeParts): Promise<Inspection["runtime"]> {
  // Only with a socket to talk to is gRPC worth loading.
  accessSync(config.runtimeEndpoint.replace("unix://", ""), constants.W_OK);
  const [{ CriClient }, { kubeletStaticPods, Observer }, { describeRuntime }] = await Promise.all([
    import("../../../cri/client.ts"),
    import("../../../cri/observer.ts"),
    import("../../pods/runtime/runtime.ts"),
  ]);
  const client = new CriClient({ endpoint: config.runtimeEndpoint, timeoutMs: PATIENCE_MS });
  try {
    const observer = new Observer(client, config.rootDir);
    const [info, listings] = await Promise.all([describeRuntime(client), observer.list()]);
    const ours = [...listings].filter(([uid, { own }]) => own || found.has(uid) || store.pod(uid));
    return {
      info,
      statics: kubeletStaticPods(listings),
      pods: new Map(
        await Promise.all(ours.map(async ([uid, it]) => [uid, await observer.observe(uid, NOTHING, it)] as const)),
      ),
    };
  } finally {
    client.close();
  }
}

/** If the runtime cannot be asked, a note says what is assumed in its place. */
export async function readRuntime(node: Inspection): Promise<void> {
  const endpoint = node.config.runtimeEndpoint;
  if (endpoint === "none") return;
  try {
    node.runtime = await askRuntime(node);
  } catch (error) {
    const cause = messageOf(error)
      .replace(/^ENOENT.*/s, "there is no such socket")
      .replace(/^EACCES.*/, "only root may use it");
    const assumed = node.found.size > 0 ? "the pods that were started still run" : "no pod runs";
    const message = `assumed that ${assumed}, since the runtime at ${endpoint} cannot be asked: ${cause}`;
    node.notes.push({ reason: "Assumed", message });
  }
}
