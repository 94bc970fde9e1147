import { createHash } from "node:crypto";
import { join, relative } from "node:path";
import { hasCode, messageOf } from "../../../lib/errors.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import type { Log } from "../../../lib/log.ts";
import { areStrings, type RecordWriter, readRecords, writeRecord } from "../../../lib/records.ts";
import { digest } from "../../../lib/text/digest.ts";
import type { Layout } from "../../../plugins/host/layout.ts";
import type { Entry, Unit } from "../source.ts";
import { each, inTurns, type Work } from "../turns.ts";

interface ManifestRecord {
  /** The directory, file or URL that the agent was given. */
  source: string;
  file: string;
  entries: Entry[];
}

const isWhole = ({ source, file, entries }: Partial<ManifestRecord>): boolean =>
  areStrings(source, file) &&
  Array.isArray(entries) &&
  entries.every((entry) => areStrings(entry?.kind, entry?.object?.metadata?.name) && !!entry.origin);

/** Of a Secret only the name is stored. */
function withoutSecret(entry: Entry): Entry {
  if (entry.kind !== "Secret") return entry;
  const { name, namespace } = entry.object.metadata;
  return { ...entry, object: { metadata: { name, namespace } }, withheld: true };
}

/** The last good version of each manifest of a source, by file. */
export function recall(layout: Layout, source: string): Map<string, Entry[]> {
  const { whole } = readRecords(layout.own("manifests"), isWhole);
  const own = whole.filter((record) => record.source === source || record.source === layout.portable(source));
  return new Map(
    own.map((record) => {
      if (record.source === source) return [record.file, record.entries];
      // The manifests are under the root, which may have moved.
      const file = join(source, relative(record.source, record.file));
      return [file, record.entries.map((entry) => ({ ...entry, origin: { ...entry.origin, file } }))];
    }),
  );
}

/** The pods of the last good versions of all sources, by UID. None, if the records may not be read. */
export function rememberedPods(layout: Layout): Map<string, Pod> {
  try {
    const entries = readRecords(layout.own("manifests"), isWhole).whole.flatMap((record) => record.entries);
    return new Map(entries.flatMap((it) => (it.kind === "Pod" ? [[it.object.metadata.uid, it.object]] : [])));
  } catch (error) {
    if (hasCode(error, "EACCES")) return new Map();
    throw error;
  }
}

type MemoryHost = RecordWriter & { layout: Layout; log: Log };

/** Keeps the last good version of each manifest on disk, so that a typo survives a restart as harmlessly as a save. */
export class ManifestMemory {
  readonly #host: MemoryHost;
  readonly #stored = new Map<string, string>();
  #writes: Promise<unknown> = Promise.resolve();

  constructor(host: MemoryHost) {
    this.#host = host;
  }

  recall(source: string): Map<string, Entry[]> {
    const remembered = recall(this.#host.layout, source);
    this.#writes = this.#writes.then(() => inTurns(this.#noteStored(remembered)));
    return remembered;
  }

  *#noteStored(remembered: Map<string, Entry[]>): Work {
    for (const [file, entries] of remembered) this.#stored.set(file, yield* fingerprintOf(entries));
  }

  /** Those of the files whose record is out of date. They count as stored from now on. */
  *#outdated(source: string, units: Map<string, Unit | undefined>): Work<ManifestRecord[]> {
    const records: ManifestRecord[] = [];
    for (const [file, unit] of units) {
      const entries = (unit?.entries ?? []).map(withoutSecret);
      const fingerprint = entries.length > 0 ? yield* fingerprintOf(entries) : undefined;
      if (this.#stored.get(file) === fingerprint) continue;
      if (fingerprint) this.#stored.set(file, fingerprint);
      else this.#stored.delete(file);
      records.push({ source, file, entries });
    }
    return records;
  }

  /** A failure is only logged: without the record, pods on disk are still kept while any file is unread. */
  remember(source: string, units: Map<string, Unit | undefined>): void {
    this.#writes = this.#writes.then(async () => {
      for (const record of await inTurns(this.#outdated(source, units))) {
        await this.#store(record).catch((error) => {
          this.#stored.set(record.file, "unknown");
          this.#host.log.warn(
            { file: record.file, error: messageOf(error) },
            "the last good version of a manifest could not be stored",
          );
        });
      }
    });
  }

  async #store({ source, file, entries }: ManifestRecord): Promise<void> {
    const { layout } = this.#host;
    const pathOf = (name: string): string => layout.own("manifests", `${digest(name)}.json`);
    const record = { source: layout.portable(source), file: layout.portable(file), entries };
    // Earlier releases went by the absolute path, also under the root.
    if (record.file !== file) await this.#host.removeTree(pathOf(file));
    if (entries.length > 0) await writeRecord(this.#host, pathOf(record.file), record, { durable: false });
    else await this.#host.removeTree(pathOf(record.file));
  }

  async flushed(): Promise<void> {
    await this.#writes;
  }
}

function* fingerprintOf(entries: Entry[]): Work<string> {
  const hash = createHash("sha256");
  yield* each(entries, (entry) => hash.update(JSON.stringify(entry)));
  return hash.digest("hex");
}
