import { existsSync } from "node:fs";
import { areStrings, namesIn, type RecordWriter, readRecord, writeRecord } from "../../../lib/records.ts";
import type { Layout } from "../../../plugins/host/layout.ts";
import { directoriesIn } from "../../volumes/recovery/reconstruction.ts";

export type Mode = "standalone" | "cluster";

/** How a pod ended. It is not run again. */
export interface Ending {
  phase: "Succeeded" | "Failed";
  reason?: string;
  message?: string;
}

/** What is known of a pod when its manifest has gone, or the runtime has forgotten it. */
export interface PodRecord {
  uid: string;
  name: string;
  namespace: string;
  /** When the node first took it on, in milliseconds since the epoch. */
  startTime: number;
  /** The boot in which a runtime was last asked to start it. */
  sandboxBoot?: string;
  ending?: Ending;
}

/** A pod that has left traces under the root directory. */
export interface FoundPod {
  uid: string;
  /** Unset if a kubelet made it. */
  mode?: Mode;
  record?: PodRecord;
  hasDirectory: boolean;
}

const isWhole = (it: Partial<PodRecord>): boolean =>
  areStrings(it.uid, it.name, it.namespace) && typeof it.startTime === "number";

/** The mode is in the file's name, which outlasts a power cut even where the content does not. */
const pathOf = (layout: Layout, uid: string, mode: Mode): string => layout.own("pods", uid, `${mode}.json`);

export async function savePodRecord(
  host: RecordWriter & { layout: Layout },
  record: PodRecord,
  mode: Mode,
): Promise<void> {
  await writeRecord(host, pathOf(host.layout, record.uid, mode), record, { durable: record.ending !== undefined });
}

export async function changeMode(
  host: RecordWriter & { layout: Layout },
  { uid, record, mode: old }: FoundPod,
  mode: Mode,
): Promise<void> {
  await writeRecord(host, pathOf(host.layout, uid, mode), record ?? {}, { durable: false });
  if (old) await host.removeTree(pathOf(host.layout, uid, old));
}

export function findPods(layout: Layout): Map<string, FoundPod> {
  const directories = new Set(directoriesIn(layout.pods).filter((name) => name !== "lost+found"));
  const found = [...new Set([...directories, ...namesIn(layout.own("pods"))])].map((uid): FoundPod => {
    const mode = (["cluster", "standalone"] as const).find((it) => existsSync(pathOf(layout, uid, it)));
    return {
      uid,
      mode,
      record: mode && readRecord(pathOf(layout, uid, mode), isWhole),
      hasDirectory: directories.has(uid),
    };
  });
  return new Map(found.map((pod) => [pod.uid, pod]));
}
