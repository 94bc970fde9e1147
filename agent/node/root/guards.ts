/** Keeps an agent off a root directory that is someone else's. */
import { existsSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { hasCode } from "../../../lib/errors.ts";
import { withSocketPath } from "../../../lib/socket-path.ts";
import { counted } from "../../../lib/text/terminal.ts";
import type { Layout } from "../../../plugins/host/layout.ts";
import type { FoundPod } from "../../pods/lifecycle/records.ts";

export function answers(socket: string): Promise<boolean> {
  const attempt = (path: string): Promise<boolean> =>
    new Promise((resolve) => {
      const connection = connect(path, () => {
        connection.destroy();
        resolve(true);
      });
      // A full backlog still means that someone listens.
      connection.on("error", (error) => resolve(hasCode(error, "EAGAIN")));
    });
  return existsSync(socket) ? withSocketPath(socket, attempt) : Promise.resolve(false);
}

export const kubeletIsLive = (layout: Layout): Promise<boolean> =>
  answers(join(layout.root, "pod-resources/kubelet.sock"));

/** The pods that a standalone agent would take for orphans, although they are someone else's. */
export const foreignPods = (found: Map<string, FoundPod>): FoundPod[] =>
  [...found.values()].filter((pod) => pod.hasDirectory && pod.mode !== "standalone");

export async function refuseLiveKubelet(layout: Layout): Promise<void> {
  if (!(await kubeletIsLive(layout))) return;
  throw new Error(
    `a kubelet is using ${layout.root}. Stop it first, or choose another --root-dir. "volumelet plan" is safe to run beside it`,
  );
}

export function refuseForeignPods(layout: Layout, found: Map<string, FoundPod>): void {
  const { length } = foreignPods(found);
  if (length === 0) return;
  throw new Error(
    `${layout.root} holds ${counted(length, "pod")} of a kubelet or of cluster mode. A standalone agent would remove those that no manifest names, ` +
      'with their emptyDir data. "volumelet plan" shows what would happen; give --take-over to go ahead, or choose another --root-dir',
  );
}
